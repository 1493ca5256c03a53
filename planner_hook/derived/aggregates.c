/*
 * aggregates.c
 *	  Reading filters on a group's count or sum, and on a window's rank, as intervals.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parse_coerce.h"
#include "utils/float.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "derived/derived.h"

/* The far tail of the groups' sizes is a matter of faith, and too few rows make the worse plans. */
#define LEAST_SHARE 0.001

/* Values are sent as 32-bit floats. */
#define MOST_VALUE 1e36

typedef struct Summing
{
	QsScan	   *scan;
	Node	   *value;			/* as a float8 */
	QsBound    *bound;
} Summing;

/* Return NULL unless the expression is a number. */
static Node *
as_float(Node *expression)
{
	if (TypeCategory(exprType(expression)) != TYPCATEGORY_NUMERIC)
		return NULL;
	return coerce_to_target_type(NULL, expression, exprType(expression), FLOAT8OID, -1,
								 COERCION_IMPLICIT, COERCE_IMPLICIT_CAST, -1);
}

static bool
is_count(const Node *node)
{
	return IsA(node, Aggref) && (((Aggref *) node)->aggfnoid == F_COUNT_ || ((Aggref *) node)->aggfnoid == F_COUNT_ANY);
}

static bool
is_sum(const Node *node)
{
	return IsA(node, Aggref) && ((Aggref *) node)->aggfnoid < FirstNormalObjectId &&
		strcmp(get_func_name(((Aggref *) node)->aggfnoid), "sum") == 0;
}

static bool
is_rank(const Node *node)
{
	Oid			function = IsA(node, WindowFunc) ? ((WindowFunc *) node)->winfnoid : InvalidOid;

	return function == F_ROW_NUMBER || function == F_RANK_ || function == F_DENSE_RANK_;
}

static QsInterval *
interval_of(List **intervals, Node *operand)
{
	QsInterval *interval;
	ListCell   *cell;

	foreach(cell, *intervals)
		if (equal(((QsInterval *) lfirst(cell))->operand, operand))
			return lfirst(cell);
	interval = palloc(sizeof(QsInterval));
	*interval = (QsInterval) {operand, -get_float8_infinity(), get_float8_infinity()};
	*intervals = lappend(*intervals, interval);
	return interval;
}

/* Narrow the intervals by a clause, if it compares a count, a sum or a rank with a constant. */
bool
qs_add_interval(List **intervals, Node *clause)
{
	OpExpr	   *comparison = (OpExpr *) clause;
	bool		swapped;
	Node	   *operand;
	Node	   *constant;
	RegProcedure kind;
	QsInterval *interval;
	double		above;
	double		below;

	if (!is_opclause(clause) || list_length(comparison->args) != 2)
		return false;
	swapped = IsA(linitial(comparison->args), Const);
	operand = list_nth(comparison->args, swapped);
	constant = list_nth(comparison->args, !swapped);
	if (!IsA(constant, Const) || ((Const *) constant)->constisnull || (constant = as_float(constant)) == NULL ||
		!IsA(constant = eval_const_expressions(NULL, constant), Const))
		return false;
	if (!is_rank(operand) && (!(is_count(operand) || is_sum(operand)) ||
							  ((Aggref *) operand)->aggdistinct != NIL || ((Aggref *) operand)->aggfilter != NULL))
		return false;

	/*
	 * Python answers only "x > bound".  So x > c is x > above, and x >= c is
	 * x > below.  For a count, which is whole, count(*) >= 3 is count(*) > 2.
	 */
	above = below = DatumGetFloat8(((Const *) constant)->constvalue);
	if (!is_sum(operand))
	{
		above = floor(above);
		below = ceil(below) - 1;
	}
	kind = get_oprrest(swapped ? get_commutator(comparison->opno) : comparison->opno);
	if (!isfinite(above) ||
		!(kind == F_SCALARGTSEL || kind == F_SCALARGESEL || kind == F_SCALARLTSEL || kind == F_SCALARLESEL ||
		  (kind == F_EQSEL && !is_sum(operand))))
		return false;

	interval = interval_of(intervals, operand);
	if (kind != F_SCALARLTSEL && kind != F_SCALARLESEL)
		interval->low = Max(interval->low, kind == F_SCALARGTSEL ? above : below);
	if (kind != F_SCALARGTSEL && kind != F_SCALARGESEL)
		interval->high = Min(interval->high, kind == F_SCALARLTSEL ? below : above);
	return true;
}

static void
measure(void *arg)
{
	Summing    *summing = arg;
	QsScan	   *scan = summing->scan;
	QsEvaluator *evaluator = qs_make_evaluator(summing->value, scan, NULL);
	uint64		tested = qs_tested_predicates(scan);
	QsBoundMessage *moments = &summing->bound->message;
	double		count = 0;

	*moments = (QsBoundMessage) {0};
	for (int row = 0; row < scan->table->synopsis->uniform_rows; row++)
	{
		bool		isnull;
		Datum		datum;
		double		value;
		double		step;

		if (!qs_sampled_row_passes(scan, tested, row))
			continue;
		datum = qs_value_in_rows(evaluator, row, 0, &isnull);
		value = isnull ? 0 : DatumGetFloat8(datum);
		summing->bound->values[row] = value;
		step = value - moments->average;
		moments->average += step / ++count;
		moments->variance += step * (value - moments->average);
		moments->least = Min(moments->least, value);
	}
	moments->variance = count > 1 ? moments->variance / (count - 1) : get_float8_nan();
}

/* Find the values that an aggregate adds up, and their moments.  A count's NULLs are ignored. */
static bool
find_moments(QsLevel *level, Aggref *aggregate, QsBound *bound)
{
	Summing		summing = {.bound = bound};
	int			nrows;

	*bound = (QsBound) {{.average = 1}};
	if (is_count((Node *) aggregate))
		return aggregate->aggstar || level->root->join_info_list == NIL;

	summing.value = as_float((Node *) linitial_node(TargetEntry, aggregate->args)->expr);
	if (summing.value == NULL || !bms_get_singleton_member(pull_varnos(level->root, summing.value), &bound->rti) ||
		!qs_can_group(summing.scan = qs_scan_of(level, bound->rti), summing.value))
		return false;
	qs_evaluate(summing.scan);
	nrows = summing.scan->table->synopsis->uniform_rows;
	bound->values = palloc0(nrows * sizeof(float4));
	return qs_reaches_grouping(summing.scan, summing.value) &&
		qs_run_on_samples(summing.scan, summing.value, nrows, measure, &summing) &&
		fabs(bound->message.average) < MOST_VALUE && bound->message.variance < MOST_VALUE;
}

/* Return a QsBound for each finite end of some aggregates' intervals, or NIL.  This may fail. */
List *
qs_bounds(QsLevel *level, List *intervals)
{
	List	   *bounds = NIL;
	ListCell   *cell;

	foreach(cell, intervals)
	{
		QsInterval *interval = lfirst(cell);
		QsBound		bound;

		if (!IsA(interval->operand, Aggref) || !find_moments(level, (Aggref *) interval->operand, &bound))
			return NIL;
		for (int end = 0; end < 2; end++)
			if (isfinite(bound.message.bound = end == 0 ? interval->low : interval->high))
				bounds = lappend(bounds, memcpy(palloc(sizeof(bound)), &bound, sizeof(bound)));
	}
	return bounds;
}

/* Return the share of groups within the intervals, from the reply to their bounds. */
double
qs_share_within(List *intervals, const QsReply *reply)
{
	const double *next = &reply->figures[1];
	double		share = 1;
	ListCell   *cell;

	foreach(cell, intervals)
	{
		QsInterval *interval = lfirst(cell);
		double		own = isfinite(interval->low) ? *next++ : 1;

		own -= isfinite(interval->high) ? *next++ : 0;

		/* Counts and sums grow together, so only the strictest is believed. */
		share = Min(share, own);
	}
	return Max(share, LEAST_SHARE);
}

/* Return the share of rows with these ranks, if partitions have a geometric law with this mean. */
double
qs_share_of_ranks(const QsInterval *ranks, double partition_rows)
{
	double		has_next = 1 - 1 / Max(partition_rows, 1);

	return Max(pow(has_next, Max(ranks->low, 0)) - pow(has_next, Max(ranks->high, 0)), 0);
}
