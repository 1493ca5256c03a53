/*
 * statistics.c
 *	  Giving PostgreSQL's own estimators a better count of a column's distinct values.
 *
 * They use it for joins that we do not model, for the buckets of a hash join,
 * for Memoize, and for making the inner side of a semi join unique.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "catalog/pg_statistic.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/attoptcache.h"
#include "utils/rel.h"
#include "utils/syscache.h"

#include "derived/derived.h"

/* ANALYZE's count is kept unless ours differs from it by this factor. */
#define MIN_EXCESS 1.5

typedef struct Column
{
	QsLevel    *level;
	int			rti;
	AttrNumber	attnum;
	HeapTuple	tuple;			/* NULL to keep PostgreSQL's, as it is while ours is worked out */
	bool		acl_ok;
} Column;

/* Return a copy of a row of pg_statistic, or an empty one, with this many distinct values. */
HeapTuple
qs_statistics_tuple(HeapTuple model, double distinct)
{
	HeapTuple	tuple;

	if (HeapTupleIsValid(model))
		tuple = heap_copytuple(model);
	else
	{
		Relation	catalog = table_open(StatisticRelationId, AccessShareLock);
		Datum		values[Natts_pg_statistic] = {0};
		bool		nulls[Natts_pg_statistic];

		for (int i = 0; i < Natts_pg_statistic; i++)
			nulls[i] = i >= Anum_pg_statistic_stanumbers1 - 1;
		tuple = heap_form_tuple(RelationGetDescr(catalog), values, nulls);
		table_close(catalog, AccessShareLock);
	}
	((Form_pg_statistic) GETSTRUCT(tuple))->stadistinct = Min(Max(distinct, 1), 1e30);
	return tuple;
}

static void
keep_tuple(HeapTuple tuple)
{
}

/* The tuple lives as long as the planning does. */
void
qs_give_statistics(VariableStatData *statistics, HeapTuple tuple)
{
	statistics->statsTuple = tuple;
	statistics->freefunc = keep_tuple;
}

static void
describe_table_column(Column *column, QsScan *scan)
{
	QsTable    *table = scan->table;
	Bitmapset  *attnums = bms_make_singleton(column->attnum - FirstLowInvalidHeapAttributeNumber);
	double		values = qs_stored_values(table, column->attnum);
	AttributeOpts *options;
	HeapTuple	theirs;
	double		distinct;

	if (values < 1 || table->lag > QS_MAX_LAG || !(qs_allow_leakproof || qs_may_read(scan, attnums)))
		return;

	/* An owner who has set the number knows best. */
	options = get_attribute_options(scan->rte->relid, column->attnum);
	if (options != NULL && (scan->rte->inh ? options->n_distinct_inherited : options->n_distinct) != 0)
		return;
	theirs = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(scan->rte->relid),
							 Int16GetDatum(column->attnum), BoolGetDatum(scan->rte->inh));
	if (!HeapTupleIsValid(theirs))
		return;

	/* As ANALYZE has it, so many values grow with the table. */
	if (values > 0.1 * table->synopsis_rows)
		values *= scan->tuples / table->synopsis_rows;
	distinct = ((Form_pg_statistic) GETSTRUCT(theirs))->stadistinct;
	distinct = distinct < 0 ? -distinct * scan->tuples : distinct;
	if (values > MIN_EXCESS * distinct || distinct > MIN_EXCESS * values)
	{
		column->tuple = qs_statistics_tuple(theirs, values);
		column->acl_ok = all_rows_selectable(scan->level->root, column->rti, attnums);
	}
	ReleaseSysCache(theirs);
}

/* Return the statistics of the column that a query passes on as it is, with no grouping. */
static HeapTuple
passed_through(PlannerInfo *subroot, AttrNumber attnum, double distinct, bool *acl_ok)
{
	Query	   *query = subroot->parse;
	Node	   *source = qs_bare((Node *) get_tle_by_resno(query->targetList, attnum)->expr);
	HeapTuple	tuple = NULL;
	VariableStatData statistics;
	bool		is_default;

	if (query->setOperations != NULL || query->groupClause != NIL || query->distinctClause != NIL ||
		!IsA(qs_strip_relabel(source), Var))
		return NULL;

	/* A filter that has removed most values has made their frequencies wrong too. */
	examine_variable(subroot, source, 0, &statistics);
	if (HeapTupleIsValid(statistics.statsTuple) &&
		get_variable_numdistinct(&statistics, &is_default) <= 2 * distinct)
		tuple = qs_statistics_tuple(statistics.statsTuple, distinct);
	*acl_ok = statistics.acl_ok;
	ReleaseVariableStats(statistics);
	return tuple;
}

static void
describe_output_column(void *arg)
{
	Column	   *column = arg;
	PlannerInfo *root = column->level->root;
	RelOptInfo *rel = root->simple_rel_array[column->rti];
	PlannerInfo *subroot = qs_subroot(root, rel);
	Node	   *source = (Node *) get_tle_by_resno((subroot != NULL ? subroot->parse :
													root->simple_rte_array[column->rti]->subquery)->targetList,
												   column->attnum)->expr;
	Var		   *var = makeVar(column->rti, column->attnum, exprType(source), exprTypmod(source),
							  exprCollation(source), 0);
	QsContents	contents = qs_rel_contents(root, rel, false, NIL, list_make1(var));
	HeapTuple	tuple = NULL;

	if (!contents.from_synopsis || !contents.complete)
		return;
	if (subroot != NULL)
		tuple = passed_through(subroot, column->attnum, contents.distinct, &column->acl_ok);
	column->tuple = tuple != NULL ? tuple : qs_statistics_tuple(NULL, contents.distinct);
}

/* Supply a column's statistics, if ours are better.  They are worked out when first asked for. */
bool
qs_improve_statistics(QsLevel *level, int rti, AttrNumber attnum, VariableStatData *statistics)
{
	RelOptInfo *rel = level->root->simple_rel_array[rti];
	QsScan	   *scan = qs_scan_of(level, rti);
	List	   *known = rti < list_length(level->statistics) ? list_nth(level->statistics, rti) : NIL;
	Column	   *column = NULL;
	ListCell   *cell;

	if (scan != NULL && scan->sampled_statistics != NULL && scan->sampled_statistics[attnum] != NULL)
	{
		/* Only leakproof operators get the values, since any other could fail the query on a row that it never reads. */
		qs_give_statistics(statistics, scan->sampled_statistics[attnum]);
		statistics->acl_ok = false;
		return true;
	}
	foreach(cell, known)
		if (((Column *) lfirst(cell))->attnum == attnum)
			column = lfirst(cell);

	if (column == NULL)
	{
		MemoryContext caller = qs_use_lasting_memory(level);

		column = palloc(sizeof(Column));
		*column = (Column) {level, rti, attnum};
		while (list_length(level->statistics) <= rti)
			level->statistics = lappend(level->statistics, NIL);
		lfirst(list_nth_cell(level->statistics, rti)) = lappend(known, column);
		if (scan != NULL && scan->table != NULL)
			describe_table_column(column, scan);
		else if (rel->rtekind != RTE_RELATION && qs_reads_enabled_table(level->root, rel))
			qs_attempt(level->planning, describe_output_column, column);
		MemoryContextSwitchTo(caller);
	}

	if (column->tuple == NULL)
		return false;
	qs_give_statistics(statistics, column->tuple);
	statistics->acl_ok = column->acl_ok;
	return true;
}
