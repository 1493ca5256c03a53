/*
 * keys.c
 *	  The join keys of the rows that pass a table's filter, as a filter on the tables that it is joined to.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/stratnum.h"
#include "access/sysattr.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/array.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/typcache.h"

#include "model/model.h"

/* With fewer sampled keys than this, an index is asked for more, among so many of its entries. */
#define FEW_KEYS 8
#define MOST_ENTRIES 256

typedef struct Finding
{
	QsScan	   *scan;
	Var		   *var;
	QsKeys	   *keys;
} Finding;

/*
 * Return the column that an expression is, if its table has a synopsis of it whose values
 * the user may see.  They decide which rows of another table meet the user's functions.
 */
Var *
qs_sampled_column(QsLevel *level, Expr *expression)
{
	Var		   *var = (Var *) qs_strip_relabel((Node *) expression);
	QsScan	   *scan = IsA(var, Var) && var->varlevelsup == 0 && var->varattno > 0 ? qs_scan_of(level, var->varno) : NULL;

	if (!qs_is_candidate(scan) || !scan->readable || !qs_may_read(scan, qs_columns_of(scan, (Node *) var)) ||
		qs_may_hide_rows(scan, (Node *) var))
		return NULL;
	qs_start_python_for(level->planning);
	return qs_table_column(scan->table, var->varattno) != NULL ? (Var *) qs_bare((Node *) var) : NULL;
}

/* Return the equalities of inner and semi joins between a table and some others, as QsLinks. */
List *
qs_links_of(QsLevel *level, int rti, Relids others)
{
	List	   *links = NIL;
	ListCell   *each;
	ListCell   *cell;

	foreach(each, level->root->eq_classes)
	{
		EquivalenceClass *eclass = lfirst(each);
		List	   *equated = bms_is_member(rti, eclass->ec_relids) ?
			qs_equated_within(level->root, eclass, bms_add_member(bms_copy(others), rti)) : NIL;
		Var		   *own = NULL;

		foreach(cell, equated)
			if (bms_is_member(rti, pull_varnos(level->root, lfirst(cell))))
				own = qs_sampled_column(level, lfirst(cell));
		foreach(cell, equated)
		{
			QsLink		link = {own, own != NULL ? qs_sampled_column(level, lfirst(cell)) : NULL,
			linitial_oid(eclass->ec_opfamilies), eclass->ec_collation};

			if (link.other != NULL && link.other->varno != rti)
				links = lappend(links, memcpy(palloc(sizeof(link)), &link, sizeof(link)));
		}
	}
	return links;
}

static void
add_key(QsKeys *keys, Datum value)
{
	keys->rows++;
	if (keys->count < QS_MOST_KEYS)
		keys->values[keys->count++] = value;
}

static void
probe_for_keys(void *arg)
{
	Finding    *finding = arg;
	QsProbe    *probe = qs_begin_probe(finding->scan, NULL, InvalidOid);
	QsKeys		found = {0};
	HeapTuple	row;

	if (probe == NULL)
		return;
	qs_probe_for(probe, 0, MOST_ENTRIES);
	while ((row = qs_next_probed_row(probe)) != NULL)
	{
		Form_pg_attribute attribute = TupleDescAttr(RelationGetDescr(probe->heap), finding->var->varattno - 1);
		bool		isnull;
		Datum		value = heap_getattr(row, attribute->attnum, RelationGetDescr(probe->heap), &isnull);

		if (!isnull)
			add_key(&found, attribute->attlen == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(value)) :
					datumCopy(value, attribute->attbyval, attribute->attlen));
	}

	/* The first entries of an index are no fair sample, so only all of them will do. */
	found.is_complete = probe->entries_left >= 0;
	if (found.is_complete)
		*finding->keys = found;
	qs_end_probe(probe);
}

/*
 * Return keys of rows that pass a scan's predicates, or those that can be tested.
 * With is_uniform, each such row is as likely as any other.  This may fail.
 */
QsKeys *
qs_keys_of(QsScan *scan, Var *var, bool is_uniform)
{
	QsKeys	   *keys = palloc0(sizeof(QsKeys));
	Finding		finding = {scan, var, keys};
	QsColumn   *column;
	QsRecent   *recent;
	uint64		tested;
	int			nrows;

	qs_evaluate(scan);
	column = qs_table_column(scan->table, var->varattno);
	recent = scan->table->recent;
	tested = qs_tested_predicates(scan);
	nrows = is_uniform ? scan->table->synopsis->uniform_rows : scan->table->synopsis->nrows;
	for (int row = 0; row < nrows && keys->rows <= QS_MOST_KEYS; row++)
		if (column->codes[row] < column->about.nvalues && qs_sampled_row_passes(scan, tested, row))
			add_key(keys, column->values[column->codes[row]]);
	for (int row = 0; recent != NULL && row < recent->nrows && !is_uniform; row++)
		if (qs_recent_row_passes(scan, row) == tested && !qs_recent_values(recent, var->varattno)[row].isnull)
			add_key(keys, qs_recent_values(recent, var->varattno)[row].value);

	keys->is_complete = keys->rows <= QS_MOST_KEYS && tested == qs_all_predicates(scan) &&
		(nrows >= scan->table->synopsis_rows || keys->rows >= 0.75 * scan->rel->rows);
	if (!keys->is_complete && keys->count < FEW_KEYS && scan->npredicates > 0)
		qs_run_on_rows(scan, probe_for_keys, &finding);
	return keys;
}

/* Return a link's own column compared with a constant of the other's type, or NULL if no operator does that. */
Expr *
qs_compare_link(const QsLink *link, int strategy, const Datum *values, int count)
{
	TypeCacheEntry *own = lookup_type_cache(link->own->vartype, TYPECACHE_BTREE_OPFAMILY);
	TypeCacheEntry *other = lookup_type_cache(link->other->vartype, TYPECACHE_BTREE_OPFAMILY);
	Oid			operator = get_opfamily_member(link->opfamily, own->btree_opintype, other->btree_opintype, strategy);
	Oid			array_type = get_array_type(link->other->vartype);
	ScalarArrayOpExpr *list;

	if (!OidIsValid(operator) || !OidIsValid(array_type) || link->collation != link->own->varcollid)
		return NULL;
	if (strategy != BTEqualStrategyNumber || count == 1)
		return make_opclause(operator, BOOLOID, false, (Expr *) link->own,
							 (Expr *) makeConst(link->other->vartype, -1, link->collation, other->typlen, values[0], false,
												other->typbyval), InvalidOid, link->collation);
	list = makeNode(ScalarArrayOpExpr);
	list->opno = operator;
	list->opfuncid = get_opcode(operator);
	list->useOr = true;
	list->inputcollid = link->collation;
	list->location = -1;
	list->args = list_make2(link->own, makeConst(array_type, -1, link->collation, -1,
												 PointerGetDatum(construct_array(unconstify(Datum *, values), count, link->other->vartype,
																				 other->typlen, other->typbyval, other->typalign)),
												 false, false));
	return (Expr *) list;
}

/* Return bounds on a link's own column, if the other table has only a few of its values, as sales have of a calendar's days. */
static List *
range_of_keys(const QsScan *scan, const QsLink *link, const QsScan *other)
{
	QsColumn   *column = qs_table_column(other->table, link->other->varattno);
	int			last = column->about.nvalues - 1;
	List	   *bounds;

	if (last < 0 || 4 * qs_stored_values(other->table, link->other->varattno) > qs_stored_values(scan->table, link->own->varattno))
		return NIL;
	bounds = list_make1(qs_compare_link(link, BTGreaterEqualStrategyNumber, &column->values[0], 1));

	/* New rows tend to have later keys. */
	if (other->table->recent == NULL)
		bounds = lappend(bounds, qs_compare_link(link, BTLessEqualStrategyNumber, &column->values[last], 1));
	return list_member_ptr(bounds, NULL) ? NIL : bounds;
}

static QsScan *narrow(QsScan *scan, Relids *unvisited, bool *is_complete);

/* Return a table's links, each with its other table narrowed.  Each table is visited once, however many ways lead to it. */
static List *
follow_links(QsScan *scan, Relids *unvisited, bool needs_all)
{
	QsLevel    *level = scan->level;
	List	   *links = qs_links_of(level, scan->rel->relid, *unvisited);
	ListCell   *cell;
	ListCell   *each;

	check_stack_depth();
	CHECK_FOR_INTERRUPTS();
	*unvisited = bms_del_member(*unvisited, scan->rel->relid);
	foreach(cell, links)
		*unvisited = bms_del_member(*unvisited, ((QsLink *) lfirst(cell))->other->varno);
	foreach(cell, links)
	{
		QsLink	   *link = lfirst(cell);

		if (link->scan != NULL)
			continue;
		link->knows_all = needs_all;
		link->scan = narrow(level->scans[link->other->varno], unvisited, &link->knows_all);
		foreach(each, links)
			if (((QsLink *) lfirst(each))->other->varno == link->other->varno)
			{
				((QsLink *) lfirst(each))->scan = link->scan;
				((QsLink *) lfirst(each))->knows_all = link->knows_all;
			}
	}
	return links;
}

/* If *is_complete is set, a mere sample of keys is not used.  It comes back set if all were known. */
static QsScan *
narrow(QsScan *scan, Relids *unvisited, bool *is_complete)
{
	QsPlanning *planning = scan->level->planning;
	List	   *clauses = NIL;
	bool		needs_all = *is_complete;
	ListCell   *cell;

	if (!(*is_complete = qs_has_time(planning)))
		return scan;
	foreach(cell, follow_links(scan, unvisited, needs_all))
	{
		QsLink	   *link = lfirst(cell);
		QsKeys	   *keys = link->scan->npredicates > 0 && qs_has_time(planning) ? qs_keys_of(link->scan, link->other, false) : NULL;
		Expr	   *clause;

		if (keys == NULL || keys->count == 0 || keys->rows > QS_MOST_KEYS || (needs_all && !keys->is_complete) ||
			(clause = qs_compare_link(link, BTEqualStrategyNumber, keys->values, keys->count)) == NULL)
		{
			clauses = list_concat(clauses, range_of_keys(scan, link, link->scan));
			continue;
		}
		*is_complete &= link->knows_all && keys->is_complete;
		clauses = lappend(clauses, clause);
	}
	if (clauses != NIL)
	{
		QsScan	   *narrowed = qs_scan_with(scan, true, clauses);

		return qs_is_candidate(narrowed) ? narrowed : scan;
	}
	return scan;
}

/* Return a table's links to some others, each of which is narrowed by samples of the keys beyond it.  This may fail. */
List *
qs_narrowed_links(QsScan *scan, Relids others)
{
	others = bms_copy(others);
	return follow_links(scan, &others, false);
}

/*
 * Return a scan narrowed to the keys that the filters on some other tables leave it,
 * through any number of joins, where all those keys are known.  This may fail.
 */
QsScan *
qs_scan_within_join(QsScan *scan, Relids others)
{
	bool		is_complete = true;

	others = bms_copy(others);
	return narrow(scan, &others, &is_complete);
}
