/*
 * catalog_facts.c
 *	  Asking pg_statistic and each statistics object, one at a time, what it knows.
 *
 * PostgreSQL's own functions answer, so its privilege checks apply.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"
#include <math.h>

#include "access/sysattr.h"
#include "catalog/pg_statistic_ext.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "port/pg_bitutils.h"
#include "statistics/extended_stats_internal.h"
#include "statistics/statistics.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "scan/scan.h"

/* A column is uneven if its MCV list has this share of its values' rows. */
#define UNEVEN_SHARE 0.15

/* ANALYZE reads so many rows by default, and counts a value with this share of them to within a third. */
#define ANALYZED_ROWS 30000
#define RARE_SHARE (10.0 / ANALYZED_ROWS)

void
qs_append_fact(StringInfo facts, QsFactMessage fact)
{
	Assert(fact.conjunct > 0 && fact.conjunct < (int64) QS_BIT(QS_MAX_BITS));
	appendBinaryStringInfo(facts, (const char *) &fact, sizeof(fact));
}

static List *
clauses_of(const QsScan *scan, uint64 conjunct)
{
	List	   *rinfos = NIL;

	for (int i = 0; i < scan->npredicates; i++)
		if (conjunct & QS_BIT(i))
			rinfos = list_concat(rinfos, scan->predicates[i].rinfos);
	return rinfos;
}

static bool
has_sampled_statistics(const QsScan *scan, Node *operand)
{
	return scan->sampled_statistics != NULL && IsA(operand, Var) && ((Var *) operand)->varattno > 0 &&
		scan->sampled_statistics[((Var *) operand)->varattno] != NULL;
}

/*
 * Could a synopsis know a simple predicate much better than its column's MCV list
 * does?  That is so where the values are uneven, and the list lacks this one or
 * saw it in few rows.
 */
bool
qs_is_poorly_listed(QsScan *scan, QsPredicate *predicate)
{
	VariableStatData statistics;
	AttStatsSlot common;
	bool		is_poor = false;
	bool		is_guess;

	if (!predicate->well_estimated)
		return false;
	examine_variable(scan->level->root, predicate->operand, scan->rel->relid, &statistics);
	if (!HeapTupleIsValid(statistics.statsTuple) || has_sampled_statistics(scan, predicate->operand))
		is_poor = !statistics.isunique && scan->table->has_synopsis;
	else if (predicate->shape == QS_SHAPE_POINTS &&
			 get_attstatsslot(&common, statistics.statsTuple, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		double		listed = 0;

		for (int i = 0; i < common.nnumbers; i++)
			listed += common.numbers[i];
		is_poor = listed >= UNEVEN_SHARE * (1 - ((Form_pg_statistic) GETSTRUCT(statistics.statsTuple))->stanullfrac) &&
			(IsA(linitial(predicate->folded), ScalarArrayOpExpr) ||
			 qs_predicate_selectivity(scan, predicate) <= Max(common.numbers[common.nnumbers - 1], RARE_SHARE));

		/* ANALYZE has counted a small table's values exactly, and may have listed them all. */
		is_poor &= scan->tuples > ANALYZED_ROWS || get_variable_numdistinct(&statistics, &is_guess) > common.nnumbers;
		free_attstatsslot(&common);
	}
	ReleaseVariableStats(statistics);
	return is_poor;
}

static QsSource
source_of(QsScan *scan, const QsPredicate *predicate)
{
	VariableStatData statistics;
	bool		known;

	if (predicate->from_subquery)
		return QS_SOURCE_SUBQUERY;
	if (predicate->operand == NULL)
		return is_orclause(linitial(predicate->folded)) ? QS_SOURCE_ROUGH : QS_SOURCE_GUESS;

	examine_variable(scan->level->root, predicate->operand, scan->rel->relid, &statistics);
	known = HeapTupleIsValid(statistics.statsTuple) || statistics.isunique;
	ReleaseVariableStats(statistics);

	if (!known)
		return QS_SOURCE_GUESS;
	if (has_sampled_statistics(scan, predicate->operand))
		return QS_SOURCE_PAGES;
	if (predicate->rough)
		return QS_SOURCE_ROUGH;
	return IsA(predicate->operand, Var) ? QS_SOURCE_COLUMN : QS_SOURCE_EXPRESSION;
}

/* Add a fact for each predicate, in their order. */
void
qs_single_facts(QsScan *scan, StringInfo facts)
{
	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		QsFactMessage fact = {.conjunct = QS_BIT(i), .source = source_of(scan, predicate)};

		fact.selectivity = qs_predicate_selectivity(scan, predicate);
		qs_append_fact(facts, fact);
	}
}

/* Bounds that a stored fact kept apart are still one range to PostgreSQL. */
static void
add_range_facts(QsScan *scan, StringInfo facts)
{
	for (int i = 0; i < scan->npredicates; i++)
		for (int j = 0; j < i; j++)
		{
			QsFactMessage fact = {.conjunct = QS_BIT(i) | QS_BIT(j), .source = QS_SOURCE_COLUMN};

			if (scan->predicates[i].shape != QS_SHAPE_RANGE ||
				scan->predicates[j].shape != QS_SHAPE_RANGE ||
				!equal(scan->predicates[i].operand, scan->predicates[j].operand))
				continue;
			fact.selectivity = clauselist_selectivity_ext(scan->level->root,
														  clauses_of(scan, fact.conjunct),
														  scan->rel->relid, JOIN_INNER, NULL, false);
			qs_append_fact(facts, fact);
		}
}

/* Return the predicates all of whose clauses, numbered as by clauses_of(), are in a set. */
static uint64
predicates_in(const QsScan *scan, uint64 conjunct, const Bitmapset *clauses)
{
	uint64		found = conjunct;
	int			number = 0;

	for (int i = 0; i < scan->npredicates; i++)
		for (int j = 0; (conjunct & QS_BIT(i)) && j < list_length(scan->predicates[i].rinfos); j++)
			if (!bms_is_member(number++, clauses))
				found &= ~QS_BIT(i);
	return found;
}

/*
 * Ask one MCV list or set of dependencies about a conjunct.  Return the
 * predicates that it applies to, having added a fact if that is all of them.
 */
static uint64
ask_object(QsScan *scan, StatisticExtInfo *object, uint64 conjunct, StringInfo facts)
{
	PlannerInfo *root = scan->level->root;
	RelOptInfo	alone = *scan->rel;
	List	   *rinfos = clauses_of(scan, conjunct);
	Bitmapset  *estimated = NULL;
	QsFactMessage fact = {.conjunct = conjunct, .source = QS_SOURCE_DEPENDENCIES};

	CHECK_FOR_INTERRUPTS();

	/* The callee chooses among the objects of the rel that it is given, and changes nothing. */
	alone.statlist = list_make1(object);
	fact.selectivity = statext_clauselist_selectivity(root, rinfos, alone.relid, JOIN_INNER, NULL,
													  &alone, &estimated, false);
	if (bms_num_members(estimated) < list_length(rinfos))
		return predicates_in(scan, conjunct, estimated);

	/* This checks no privileges, but the call above has just accepted the same clauses. */
	if (object->kind == STATS_EXT_MCV)
	{
		Selectivity if_independent;
		Selectivity listed;

		fact.source = QS_SOURCE_MCV;
		fact.counted = mcv_clauselist_selectivity(root, object, rinfos, alone.relid, JOIN_INNER,
												  NULL, &alone, &if_independent, &listed);
		fact.unlisted = 1 - listed;
	}
	qs_append_fact(facts, fact);
	return conjunct;
}

/* Ask about all the predicates that an object covers, and about each pair of them. */
static void
add_object_facts(QsScan *scan, StatisticExtInfo *object, uint64 candidates, StringInfo facts)
{
	uint64		covered = ask_object(scan, object, candidates, facts);

	if (covered != candidates && pg_popcount64(covered) >= 2)
		ask_object(scan, object, covered, facts);
	if (pg_popcount64(covered) <= 2)
		return;

	for (int i = 0; i < scan->npredicates; i++)
		for (int j = 0; j < i && (covered & QS_BIT(i)); j++)
			if ((covered & QS_BIT(j)) && qs_has_time(scan->level->planning))
				ask_object(scan, object, QS_BIT(i) | QS_BIT(j), facts);
}

/* Find the predicate that sets one of an object's columns or expressions to one value. */
static int
find_equality(QsScan *scan, StatisticExtInfo *object, uint64 candidates, AttrNumber attribute)
{
	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		Node	   *operand = predicate->operand;

		if (!(candidates & QS_BIT(i)) || predicate->shape != QS_SHAPE_POINTS ||
			IsA(linitial(predicate->folded), ScalarArrayOpExpr))
			continue;
		if (attribute > 0 ? IsA(operand, Var) && ((Var *) operand)->varattno == attribute :
			-attribute <= list_length(object->exprs) &&
			equal(operand, qs_strip_relabel(list_nth(object->exprs, -attribute - 1))))
			return i;
	}
	return -1;
}

static double
distinct_values(QsScan *scan, Node *operand)
{
	VariableStatData statistics;
	bool		is_default;
	double		distinct;

	examine_variable(scan->level->root, operand, scan->rel->relid, &statistics);
	distinct = get_variable_numdistinct(&statistics, &is_default);
	ReleaseVariableStats(statistics);
	return distinct;
}

/*
 * Return how many equally likely combinations leave this many distinct ones in
 * so many rows: the k at which k (1 - exp(-rows / k)) = distinct, up to a limit.
 */
static double
possible_combinations(double distinct, double rows, double limit)
{
	double		low = distinct;
	double		high = Max(limit, distinct);

	while (high > 1.01 * low)
	{
		double		middle = sqrt(low) * sqrt(high);

		if (-middle * expm1(-rows / middle) < distinct)
			low = middle;
		else
			high = middle;
	}
	return high;
}

/* The fewer combinations that columns can have, the more frequent each one is. */
static void
add_ndistinct_fact(QsScan *scan, StatisticExtInfo *object, MVNDistinctItem *item,
				   uint64 candidates, StringInfo facts)
{
	QsFactMessage fact = {.source = QS_SOURCE_NDISTINCT};
	double		combinations = 1;
	double		independent = 1;
	double		rarest = 1;

	for (int i = 0; i < item->nattributes; i++)
	{
		int			found = find_equality(scan, object, candidates, item->attributes[i]);
		double		selectivity;

		if (found < 0)
			return;
		selectivity = qs_predicate_selectivity(scan, &scan->predicates[found]);
		fact.conjunct |= QS_BIT(found);
		combinations *= distinct_values(scan, scan->predicates[found].operand);
		independent *= selectivity;
		rarest = Min(rarest, selectivity);
	}

	combinations = possible_combinations(Max(item->ndistinct, 1), scan->tuples, Min(combinations, 1e100));
	fact.selectivity = Min(Max(1 / combinations, independent), rarest);
	qs_append_fact(facts, fact);
}

/* Return the predicates whose columns an object has, alone or inside its expressions. */
static uint64
find_candidates(QsScan *scan, StatisticExtInfo *object, Bitmapset **columns)
{
	Bitmapset  *covered = qs_columns_of(scan, (Node *) object->exprs);
	uint64		candidates = 0;
	int			attnum = -1;

	while ((attnum = bms_next_member(object->keys, attnum)) >= 0)
		covered = bms_add_member(covered, attnum - FirstLowInvalidHeapAttributeNumber);
	for (int i = 0; i < scan->npredicates; i++)
		if (columns[i] != NULL && bms_is_subset(columns[i], covered))
			candidates |= QS_BIT(i);
	bms_free(covered);
	return candidates;
}

/* Return a predicate's columns, or NULL if quotsel.enable() left one out. */
static Bitmapset *
chosen_columns(QsScan *scan, QsPredicate *predicate)
{
	Bitmapset  *columns = qs_columns_of(scan, (Node *) predicate->folded);
	int			member = -1;

	while (scan->table->columns != NULL && (member = bms_next_member(columns, member)) >= 0)
		if (!bms_is_member(Max(member + FirstLowInvalidHeapAttributeNumber, 0), scan->table->columns))
			return NULL;
	return columns;
}

/* Add the facts about two predicates or more. */
void
qs_joint_facts(QsScan *scan, StringInfo facts)
{
	Bitmapset  *columns[QS_MAX_BITS];
	ListCell   *cell;

	add_range_facts(scan, facts);
	if (scan->rel->statlist == NIL)
		return;

	for (int i = 0; i < scan->npredicates; i++)
		columns[i] = chosen_columns(scan, &scan->predicates[i]);

	foreach(cell, scan->rel->statlist)
	{
		StatisticExtInfo *object = lfirst(cell);
		uint64		candidates = find_candidates(scan, object, columns);

		if (object->inherit != scan->rte->inh || pg_popcount64(candidates) < 2 || !qs_has_time(scan->level->planning))
			continue;

		if (object->kind == STATS_EXT_NDISTINCT)
		{
			MVNDistinct *counts = statext_ndistinct_load(object->statOid, object->inherit);

			for (uint32 i = 0; i < counts->nitems; i++)
				add_ndistinct_fact(scan, object, &counts->items[i], candidates, facts);
		}
		else if (object->kind != STATS_EXT_EXPRESSIONS)
			add_object_facts(scan, object, candidates, facts);
	}
}
