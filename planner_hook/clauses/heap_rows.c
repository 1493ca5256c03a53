/*
 * heap_rows.c
 *	  Testing a scan's predicates on whole rows from its table, and finding rows by an index.
 *
 * A sample cannot show what a few particular rows hold.  The rows here are those
 * that the statement's snapshot sees.  All of this must run in qs_confine().
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/nbtree.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_am.h"
#include "catalog/pg_class.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "port/pg_bitutils.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "clauses/clauses.h"

struct QsRowTest
{
	TupleDesc	descriptor;
	Bitmapset  *columns;
	ExprState  *state;
	ExprContext *context;
};

/* Return the predicates that could be run on any row which passes their prerequisites. */
uint64
qs_runnable_predicates(const QsScan *scan)
{
	uint64		runnable = 0;

	for (int i = 0; i < scan->npredicates && scan->readable; i++)
		if (scan->predicates[i].storable && qs_code_in((Node *) scan->predicates[i].folded) != QS_UNSAFE)
			runnable |= QS_BIT(i);
	return runnable;
}

/* Prepare to test the predicates in *conjunct, and leave there those that can be. */
QsRowTest *
qs_make_row_test(QsScan *scan, Relation heap, uint64 *conjunct)
{
	QsRowTest  *test = palloc(sizeof(QsRowTest));
	QsTestingOrder order = qs_testing_order(scan, *conjunct);
	List	   *clauses = NIL;

	for (int next = 0; next < pg_popcount64(order.chosen); next++)
		clauses = list_concat(clauses, scan->predicates[order.numbers[next]].folded);
	*conjunct = order.chosen;
	test->descriptor = RelationGetDescr(heap);
	test->columns = qs_columns_of(scan, (Node *) clauses);
	test->state = ExecInitQual((List *) qs_vars_to_params((Node *) clauses, PARAM_EXEC), NULL);
	test->context = CreateStandaloneExprContext();
	test->context->ecxt_param_exec_vals = palloc0((test->descriptor->natts + 1) * sizeof(ParamExecData));
	return test;
}

bool
qs_row_passes(QsRowTest *test, HeapTuple row)
{
	CHECK_FOR_INTERRUPTS();
	for (int member = -1; (member = bms_next_member(test->columns, member)) >= 0;)
	{
		AttrNumber	attnum = member + FirstLowInvalidHeapAttributeNumber;
		ParamExecData *slot = &test->context->ecxt_param_exec_vals[attnum];

		slot->value = heap_getattr(row, attnum, test->descriptor, &slot->isnull);
	}
	return ExecQualAndReset(test->state, test->context);
}

/* Make a key that equates a column of an index with values of a type, if its operator family can. */
static bool
make_key(ScanKey key, const IndexOptInfo *index, int column, Oid type, Datum value)
{
	Oid			equality = get_opfamily_member(index->opfamily[column], index->opcintype[column], type, BTEqualStrategyNumber);

	if (OidIsValid(equality))
		ScanKeyEntryInitialize(key, 0, column + 1, BTEqualStrategyNumber, type, index->indexcollations[column],
							   get_opcode(equality), value);
	return OidIsValid(equality);
}

static bool
make_constant_key(ScanKey key, const QsScan *scan, const IndexOptInfo *index, int column)
{
	for (int i = 0; i < scan->npredicates; i++)
	{
		const QsPredicate *predicate = &scan->predicates[i];
		OpExpr	   *equality = linitial(predicate->folded);
		Const	   *constant;

		if (!predicate->well_estimated || predicate->shape != QS_SHAPE_POINTS || !is_opclause(equality) ||
			((Var *) predicate->operand)->varattno != index->indexkeys[column] ||
			equality->inputcollid != index->indexcollations[column] ||
			get_op_opfamily_strategy(equality->opno, index->opfamily[column]) != BTEqualStrategyNumber)
			continue;
		constant = IsA(linitial(equality->args), Const) ? linitial(equality->args) : lsecond(equality->args);
		if (IsA(constant, Const) && !constant->constisnull)
			return make_key(key, index, column, constant->consttype, constant->constvalue);
	}
	return false;
}

/* Bind an index's first columns to the scan's constants, and one to the probe's value.  Return how many. */
static int
bind_columns(QsProbe *probe, const QsScan *scan, const IndexOptInfo *index, const Var *key, Oid type)
{
	int			column = 0;

	probe->varying = -1;
	if (index->relam != BTREE_AM_OID || index->hypothetical || (index->indpred != NIL && !index->predOK))
		return 0;
	for (; column < index->nkeycolumns; column++)
	{
		if (key != NULL && probe->varying < 0 && index->indexkeys[column] == key->varattno &&
			index->indexcollations[column] == key->varcollid &&
			make_key(&probe->keys[column], index, column, type == key->vartype ? index->opcintype[column] : type, 0))
			probe->varying = column;
		else if (!make_constant_key(&probe->keys[column], scan, index, column))
			break;
	}
	return key == NULL || probe->varying >= 0 ? column : 0;
}

/*
 * Prepare to find a scan's rows whose key equals values of a type, or with no key
 * any of its rows.  Return NULL if no index serves.  A serializable transaction
 * would take predicate locks for it, which could make another fail.
 */
QsProbe *
qs_begin_probe(QsScan *scan, const Var *key, Oid type)
{
	QsProbe    *probe = palloc(sizeof(QsProbe));
	IndexOptInfo *best = NULL;
	int			most = 0;
	ListCell   *cell;

	if (scan->rte->inh || !scan->readable || IsolationIsSerializable())
		return NULL;
	foreach(cell, scan->rel->indexlist)
	{
		int			bound = bind_columns(probe, scan, lfirst(cell), key, type);

		best = bound > most ? lfirst(cell) : best;
		most = Max(most, bound);
	}
	if (best == NULL)
		return NULL;

	/* The planner holds the locks. */
	probe->heap = table_open(scan->rte->relid, NoLock);
	if (probe->heap->rd_tableam != GetHeapamTableAmRoutine())
	{
		table_close(probe->heap, NoLock);
		return NULL;
	}
	probe->nkeys = bind_columns(probe, scan, best, key, type);
	probe->tested = qs_runnable_predicates(scan);
	probe->test = qs_make_row_test(scan, probe->heap, &probe->tested);
	probe->slot = table_slot_create(probe->heap, NULL);
	probe->index = index_open(best->indexoid, NoLock);
	probe->scan = qs_begin_index_scan(probe->heap, probe->index, GetActiveSnapshot(), probe->nkeys);
	return probe;
}

/* Start looking for one value, among so many entries of the index at most. */
void
qs_probe_for(QsProbe *probe, Datum value, int most_entries)
{
	if (probe->varying >= 0)
		probe->keys[probe->varying].sk_argument = value;
	probe->entries_left = most_entries;
	index_rescan(probe->scan, probe->keys, probe->nkeys, NULL, 0);
}

/* Return the next row that passes the tested predicates, which lasts until the next call, or NULL. */
HeapTuple
qs_next_probed_row(QsProbe *probe)
{
	while (index_getnext_tid(probe->scan, ForwardScanDirection) != NULL && --probe->entries_left >= 0)
	{
		HeapTuple	row;

		CHECK_FOR_INTERRUPTS();
		if (index_fetch_heap(probe->scan, probe->slot) &&
			qs_row_passes(probe->test, row = ExecFetchSlotHeapTuple(probe->slot, false, NULL)))
			return row;
	}
	return NULL;
}

void
qs_end_probe(QsProbe *probe)
{
	index_endscan(probe->scan);
	ExecDropSingleTupleTableSlot(probe->slot);
	index_close(probe->index, NoLock);
	table_close(probe->heap, NoLock);
}
