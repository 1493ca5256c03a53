/*
 * unanalyzed.c
 *	  Reading a few pages of a table for the statistics that ANALYZE has not made yet.
 *
 * That is a new column's, or any of a table that nobody has analysed.  ANALYZE's own
 * code summarises the rows, and PostgreSQL's estimators get the result as if from
 * pg_statistic.  Nothing is kept after the planning, so nothing goes stale.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_class.h"
#include "catalog/pg_statistic.h"
#include "commands/vacuum.h"
#include "common/pg_prng.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"
#include "storage/bufmgr.h"
#include "utils/array.h"
#include "utils/rel.h"
#include "utils/selfuncs.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "scan/scan.h"

/* These take about a tenth of a millisecond to read, and as long for each column. */
#define MOST_PAGES 30
#define ABOUT_ROWS 600

/* PostgreSQL's guess of a table's rows is kept unless it is off by this factor. */
#define MIN_SIZE_ERROR 2

typedef struct Sample
{
	QsScan	   *scan;
	Bitmapset  *columns;
	Relation	heap;
	BlockNumber pages;
	double		table_rows;
	int			nrows;
	HeapTuple  *rows;
} Sample;

static bool
wants_no_statistics(Oid relid, AttrNumber attnum)
{
	HeapTuple	tuple = SearchSysCacheCopyAttNum(relid, attnum);
	bool		isnull;

	return tuple == NULL || (DatumGetInt16(SysCacheGetAttr(ATTNUM, tuple, Anum_pg_attribute_attstattarget, &isnull)) == 0 && !isnull);
}

/* Return the columns that a query filters or joins a table on, and that have no statistics. */
Bitmapset *
qs_unanalyzed_columns(RelOptInfo *rel, const RangeTblEntry *rte)
{
	Bitmapset  *used = NULL;
	Bitmapset  *lacking = NULL;
	ListCell   *cell;

	if (!qs_sample_unanalyzed || rte->inh || rte->tablesample != NULL || IS_DUMMY_REL(rel) ||
		(rte->relkind != RELKIND_RELATION && rte->relkind != RELKIND_MATVIEW))
		return NULL;
	foreach(cell, rel->baserestrictinfo)
		pull_varattnos((Node *) lfirst_node(RestrictInfo, cell)->clause, rel->relid, &used);
	for (AttrNumber attnum = 1; attnum <= rel->max_attr; attnum++)
	{
		int			member = attnum - FirstLowInvalidHeapAttributeNumber;

		/* Member 0 of attr_needed is the query's output. */
		if ((bms_is_member(member, used) || bms_next_member(rel->attr_needed[attnum - rel->min_attr], 0) > 0) &&
			!SearchSysCacheExists3(STATRELATTINH, ObjectIdGetDatum(rte->relid), Int16GetDatum(attnum), BoolGetDatum(false)) &&
			!wants_no_statistics(rte->relid, attnum))
			lacking = bms_add_member(lacking, member);
	}
	return lacking;
}

/* Read pages that are evenly spread, count their rows, and keep some at random. */
static void
read_pages(Sample *sample)
{
	int			npages = Min(sample->pages, MOST_PAGES);
	pg_prng_state random;

	pg_prng_seed(&random, 0);
	sample->rows = palloc(Max(npages, 1) * MaxHeapTuplesPerPage * sizeof(HeapTuple));
	for (int i = 0; i < npages; i++)
	{
		Buffer		buffer = qs_lock_page(sample->heap, (BlockNumber) ((i + 0.5) * sample->pages / npages));
		OffsetNumber last = PageGetMaxOffsetNumber(BufferGetPage(buffer));
		HeapTupleData row;

		for (OffsetNumber offset = FirstOffsetNumber; offset <= last; offset++)
		{
			if (!qs_find_row(sample->heap, GetActiveSnapshot(), buffer, offset, &row))
				continue;
			sample->table_rows += (double) sample->pages / npages;
			if (pg_prng_double(&random) * last * npages < ABOUT_ROWS)
				sample->rows[sample->nrows++] = heap_copytuple(&row);
		}
		UnlockReleaseBuffer(buffer);
	}
}

static Datum
value_in_row(VacAttrStats *column, int row, bool *isnull)
{
	return heap_getattr(column->rows[row], column->tupattnum, column->tupDesc, isnull);
}

/* Make a row of pg_statistic.  The sample is taken to stand for only a share of the table. */
static HeapTuple
form_statistics(const VacAttrStats *column, float4 share)
{
	Relation	catalog = table_open(StatisticRelationId, AccessShareLock);
	Datum		values[Natts_pg_statistic] = {0};
	bool		nulls[Natts_pg_statistic] = {0};
	HeapTuple	tuple;

	values[Anum_pg_statistic_stanullfrac - 1] = Float4GetDatum(column->stanullfrac * share);
	values[Anum_pg_statistic_stawidth - 1] = Int32GetDatum(column->stawidth);
	values[Anum_pg_statistic_stadistinct - 1] = Float4GetDatum(column->stanullfrac < 1 ? column->stadistinct : 1);
	for (int slot = 0; slot < STATISTIC_NUM_SLOTS; slot++)
	{
		int			count = column->numnumbers[slot];
		Datum	   *numbers = palloc(count * sizeof(Datum));

		for (int i = 0; i < count; i++)
			numbers[i] = Float4GetDatum(column->stanumbers[slot][i] * (column->stakind[slot] == STATISTIC_KIND_MCV ? share : 1));
		values[Anum_pg_statistic_stakind1 - 1 + slot] = Int16GetDatum(column->stakind[slot]);
		values[Anum_pg_statistic_staop1 - 1 + slot] = ObjectIdGetDatum(column->staop[slot]);
		values[Anum_pg_statistic_stacoll1 - 1 + slot] = ObjectIdGetDatum(column->stacoll[slot]);
		if (!(nulls[Anum_pg_statistic_stanumbers1 - 1 + slot] = count == 0))
			values[Anum_pg_statistic_stanumbers1 - 1 + slot] =
				PointerGetDatum(construct_array(numbers, count, FLOAT4OID, sizeof(float4), true, TYPALIGN_INT));
		if (!(nulls[Anum_pg_statistic_stavalues1 - 1 + slot] = column->numvalues[slot] == 0))
			values[Anum_pg_statistic_stavalues1 - 1 + slot] =
				PointerGetDatum(construct_array(column->stavalues[slot], column->numvalues[slot], column->attrtypid,
												column->attrtype->typlen, column->attrtype->typbyval,
												column->attrtype->typalign));
	}
	tuple = heap_form_tuple(RelationGetDescr(catalog), values, nulls);
	table_close(catalog, AccessShareLock);
	return tuple;
}

/* A type's own typanalyze is not called, so the values meet only its operator classes. */
static HeapTuple
summarise(const Sample *sample, AttrNumber attnum)
{
	FormData_pg_attribute attribute = *TupleDescAttr(RelationGetDescr(sample->heap), attnum - 1);
	VacAttrStats column = {
		.attrtypid = attribute.atttypid,
		.attrtypmod = attribute.atttypmod,
		.attrtype = (Form_pg_type) GETSTRUCT(SearchSysCacheCopy1(TYPEOID, ObjectIdGetDatum(attribute.atttypid))),
		.attrcollid = attribute.attcollation,
		.anl_context = CurrentMemoryContext,
		.tupattnum = attnum,
		.rows = sample->rows,
		.tupDesc = RelationGetDescr(sample->heap),
	};

	qs_set_statistics_target(&column, &attribute, 25);
	std_typanalyze(&column);
	column.compute_stats(&column, value_in_row, sample->nrows, sample->table_rows);

	/* A value that was not seen keeps PostgreSQL's guess, since it may lie on other pages. */
	return column.stats_valid ? form_statistics(&column, sample->nrows < sample->table_rows ? 1 - DEFAULT_EQ_SEL : 1) : NULL;
}

/*
 * PostgreSQL takes a table that was never vacuumed to have ten pages at least,
 * in case it fills up under a cached plan.  Only a join gains by knowing better,
 * and its plan is then made again for each call.  Return whether the size has changed.
 */
static bool
correct_size(const Sample *sample)
{
	QsScan	   *scan = sample->scan;
	PlannerInfo *root = scan->level->root;
	RelOptInfo *rel = scan->rel;
	ListCell   *cell;

	if (sample->heap->rd_rel->reltuples >= 0 || (sample->nrows == 0 && sample->pages > MOST_PAGES))
		return false;
	if (sample->table_rows * MIN_SIZE_ERROR < rel->tuples &&
		(root->parent_root != NULL || bms_membership(root->all_baserels) == BMS_MULTIPLE))
		scan->level->planning->single_use = true;
	else if (sample->table_rows < rel->tuples * MIN_SIZE_ERROR || sample->table_rows == 0)
		return false;
	foreach(cell, rel->indexlist)
		lfirst_node(IndexOptInfo, cell)->tuples *= sample->table_rows / Max(rel->tuples, 1);
	rel->pages = sample->pages;
	scan->tuples = scan->live_rows = rel->tuples = sample->table_rows;
	return true;
}

static bool
forget_selectivities(Node *node, void *context)
{
	if (node == NULL || !IsA(node, RestrictInfo))
		return expression_tree_walker(node, forget_selectivities, context);
	if (((RestrictInfo *) node)->norm_selec <= 1)
		((RestrictInfo *) node)->norm_selec = -1;
	return forget_selectivities((Node *) ((RestrictInfo *) node)->orclause, context);
}

static void
sample_table(void *arg)
{
	Sample	   *sample = arg;
	QsScan	   *scan = sample->scan;
	int			member = -1;

	/* The planner holds the lock. */
	sample->heap = table_open(scan->rte->relid, NoLock);
	if (sample->heap->rd_tableam == GetHeapamTableAmRoutine())
	{
		sample->pages = RelationGetNumberOfBlocks(sample->heap);
		read_pages(sample);
		scan->sampled_statistics = palloc0((scan->rel->max_attr + 1) * sizeof(HeapTuple));
		while (sample->nrows > 0 && (member = bms_next_member(sample->columns, member)) >= 0 &&
			   qs_has_time(scan->level->planning))
			scan->sampled_statistics[member + FirstLowInvalidHeapAttributeNumber] =
				summarise(sample, member + FirstLowInvalidHeapAttributeNumber);
	}
	if (scan->sampled_statistics != NULL && (correct_size(sample) || sample->nrows > 0))
	{
		forget_selectivities((Node *) scan->rel->baserestrictinfo, NULL);
		scan->selectivity = clauselist_selectivity(scan->level->root, scan->rel->baserestrictinfo, 0, JOIN_INNER, NULL);
		scan->method = "sampled pages";
	}
	table_close(sample->heap, NoLock);
}

/* Give a scan statistics for the columns that lack them.  Return whether that has set its selectivity. */
bool
qs_sample_pages(QsScan *scan)
{
	Sample		sample = {scan, qs_unanalyzed_columns(scan->rel, scan->rte)};

	for (int member = -1; scan->table != NULL && (member = bms_next_member(sample.columns, member)) >= 0;)
		if (!qs_may_fetch(scan->table, member + FirstLowInvalidHeapAttributeNumber))
			sample.columns = bms_del_member(sample.columns, member);
	if (bms_is_empty(sample.columns) || qs_unique_key_decides(scan->rel) || !qs_is_supported(scan) ||
		!qs_may_read(scan, sample.columns) || !qs_has_time(scan->level->planning))
		return false;
	scan->level->has_sampled_pages = true;
	return qs_attempt(scan->level->planning, sample_table, &sample) == NULL && scan->method != NULL;
}
