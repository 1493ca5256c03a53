/*
 * extremes.c
 *	  Finding the values of a generic plan's parameters that are least like those it was planned for.
 *
 * They come from pg_statistic, so a statement on even columns never needs a
 * synopsis.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "catalog/pg_statistic.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "query/query.h"

/* A value is extreme if it has this many times more rows than the average, or fewer. */
#define SKEWED 5

/* A generic plan takes an array to have ten elements. */
#define LONG_ARRAY 1000

static bool
find_parameter(Node *node, Param **found)
{
	if (node != NULL && IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN)
		*found = (Param *) node;
	return *found != NULL || expression_tree_walker(node, find_parameter, found);
}

static List *
add_extreme(List *extremes, QsExtreme extreme, const char *description, Datum *values, int nvalues)
{
	ListCell   *cell;

	/* Each partition has the same clauses. */
	foreach(cell, extremes)
		if (((QsExtreme *) lfirst(cell))->parameter->paramid == extreme.parameter->paramid &&
			strcmp(((QsExtreme *) lfirst(cell))->description, description) == 0)
			return extremes;
	extreme.description = description;
	extreme.values = values;
	extreme.nvalues = nvalues;
	return lappend(extremes, memcpy(palloc(sizeof(extreme)), &extreme, sizeof(extreme)));
}

/* The slots are never freed, since the extremes point into them. */
static List *
add_extremes(List *extremes, QsExtreme extreme, const QsPredicate *predicate, Node *clause, HeapTuple statistics)
{
	Form_pg_statistic form = (Form_pg_statistic) GETSTRUCT(statistics);
	double		distinct = Max(form->stadistinct < 0 ? -form->stadistinct * extreme.scan->tuples : form->stadistinct, 1);
	double		average = (1 - form->stanullfrac) / distinct;
	double		unlisted = 1 - form->stanullfrac;
	AttStatsSlot common;
	AttStatsSlot bounds;
	AttStatsSlot *any;

	get_attstatsslot(&common, statistics, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_VALUES | ATTSTATSSLOT_NUMBERS);
	get_attstatsslot(&bounds, statistics, STATISTIC_KIND_HISTOGRAM, InvalidOid, ATTSTATSSLOT_VALUES);
	any = bounds.nvalues > 0 ? &bounds : &common;
	if (any->nvalues == 0)
		return extremes;
	if (predicate->shape == QS_SHAPE_RANGE)
		return add_extreme(add_extreme(extremes, extreme, "a low value", any->values, 1),
						   extreme, "a high value", &any->values[any->nvalues - 1], 1);

	/* Looking up any number of unique keys in one table is never far from the best plan. */
	if (IsA(clause, ScalarArrayOpExpr) &&
		(distinct < 0.9 * extreme.scan->tuples ||
		 bms_membership(extreme.scan->level->root->all_baserels) == BMS_MULTIPLE ||
		 !qs_is_indexed(extreme.scan, predicate)))
		extremes = add_extreme(extremes, extreme, "a long array", any->values, any->nvalues);

	for (int i = 0; i < common.nnumbers; i++)
		unlisted -= common.numbers[i];
	if (common.nnumbers > 0 && common.numbers[0] > Min(SKEWED * average, (1 + average) / 2))
		extremes = add_extreme(extremes, extreme, "the most common value", common.values, 1);
	if (bounds.nvalues > 0 && SKEWED * unlisted / Max(distinct - common.nnumbers, 1) < average)
		extremes = add_extreme(extremes, extreme, "a rare value", &bounds.values[bounds.nvalues / 2], 1);
	else if (common.nnumbers > 0 && SKEWED * common.numbers[common.nnumbers - 1] < average)
		extremes = add_extreme(extremes, extreme, "a rare value", &common.values[common.nvalues - 1], 1);
	return extremes;
}

static List *
add_extremes_of_scan(List *extremes, QsScan *scan)
{
	for (int i = 0; i < scan->nclauses; i++)
	{
		QsPredicate *predicate = &scan->predicates[scan->clauses[i].predicate];
		QsExtreme	extreme = {scan, (Var *) predicate->operand};
		HeapTuple	statistics;

		if (!predicate->well_estimated || (predicate->shape == QS_SHAPE_OTHER && !IsA(scan->clauses[i].folded, ScalarArrayOpExpr)) ||
			!find_parameter((Node *) scan->clauses[i].folded, &extreme.parameter))
			continue;
		statistics = SearchSysCacheCopy3(STATRELATTINH, ObjectIdGetDatum(scan->rte->relid),
										 Int16GetDatum(extreme.column->varattno), BoolGetDatum(scan->rte->inh));
		if (HeapTupleIsValid(statistics))
			extremes = add_extremes(extremes, extreme, predicate, (Node *) scan->clauses[i].folded, statistics);
	}
	return extremes;
}

/* Return a QsExtreme for each such value, on the tables whose every row the user may read. */
List *
qs_extremes(QsPlanning *planning)
{
	List	   *extremes = NIL;
	ListCell   *cell;

	foreach(cell, planning->levels)
	{
		QsLevel    *level = lfirst(cell);

		for (int rti = 1; rti < level->nscans; rti++)
		{
			QsScan	   *scan = level->scans[rti];

			if (scan != NULL && scan->table != NULL && scan->analyzed && scan->outcome != QS_UNIQUE_KEY &&
				(scan->readable || qs_allow_leakproof))
				extremes = add_extremes_of_scan(extremes, scan);
		}
	}
	return extremes;
}

/* A parameter can go anywhere in a query, so the user must be able to read its value with no view's help. */
bool
qs_may_bind(const QsExtreme *extreme)
{
	QsScan	   *top = qs_top_scan(extreme->scan);
	AttrNumber	attnum = get_attnum(top->rte->relid, get_attname(extreme->scan->rte->relid, extreme->column->varattno, false));

	return qs_caller_may_read(top->rte->relid, bms_make_singleton(attnum - FirstLowInvalidHeapAttributeNumber));
}

/*
 * A client may have given the parameter another type than the column's.  A
 * domain's checks are not run: for planning, a value of its base type will do.
 */
static Datum
as_type(Datum value, Oid from, Oid to)
{
	Oid			output;
	Oid			input;
	Oid			io_parameter;
	bool		is_varlena;

	to = getBaseType(to);
	if (getBaseType(from) == to)
		return value;

	/* An array, a range or a row may have a domain in it. */
	if (type_is_array(to) || get_typtype(to) != TYPTYPE_BASE)
		ereport(ERROR, (errcode(ERRCODE_CANNOT_COERCE), errmsg("a parameter's type is not a base type")));
	getTypeOutputInfo(from, &output, &is_varlena);
	getTypeInputInfo(to, &input, &io_parameter);
	return OidInputFunctionCall(input, OidOutputFunctionCall(output, value), io_parameter, -1);
}

/* Return parameters of which only this one has a value.  This may fail. */
ParamListInfo
qs_bind_extreme(const QsExtreme *extreme)
{
	ParamListInfo parameters = makeParamList(extreme->parameter->paramid);
	ParamExternData *own = &parameters->params[extreme->parameter->paramid - 1];
	Oid			type = extreme->column->vartype;
	Oid			element = type_is_array_domain(type) ? InvalidOid : get_base_element_type(extreme->parameter->paramtype);
	ArrayBuildState *array = NULL;

	memset(parameters->params, 0, parameters->numParams * sizeof(ParamExternData));
	own->ptype = extreme->parameter->paramtype;
	own->pflags = PARAM_FLAG_CONST;
	if (!OidIsValid(element))
	{
		own->value = as_type(extreme->values[0], type, own->ptype);
		return parameters;
	}

	/* PostgreSQL counts an element as often as it occurs. */
	for (int i = 0; i < (extreme->nvalues > 1 ? LONG_ARRAY : 1); i++)
		array = accumArrayResult(array, as_type(extreme->values[i % extreme->nvalues], type, element), false, element,
								 CurrentMemoryContext);
	own->value = makeArrayResult(array, CurrentMemoryContext);
	return parameters;
}
