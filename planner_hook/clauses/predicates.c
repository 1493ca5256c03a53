/*
 * predicates.c
 *	  Grouping a table's clauses into predicates, and finding the facts they contain.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "pgtime.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "clauses/clauses.h"

/* The newest are kept.  Each may split a range, and QsPredicate has a bit for each. */
#define MAX_STORED_FACTS 32

/* Return the columns that an expression reads, offset as by pull_varattnos(). */
Bitmapset *
qs_columns_of(const QsScan *scan, Node *expression)
{
	Bitmapset  *columns = NULL;

	pull_varattnos(expression, scan->rel->relid, &columns);
	return columns;
}

/* Classify by the operator's estimator, as PostgreSQL does when it pairs bounds. */
static void
classify_comparison(QsPredicate *predicate, Oid operator, List *args)
{
	bool		left_varies = contain_var_clause(linitial(args));

	if (left_varies == contain_var_clause(lsecond(args)))
		return;

	predicate->operand = left_varies ? linitial(args) : lsecond(args);
	predicate->well_estimated = true;
	switch (get_oprrest(operator))
	{
		case F_EQSEL:
			predicate->shape = QS_SHAPE_POINTS;
			break;
		case F_SCALARLTSEL:
		case F_SCALARLESEL:
		case F_SCALARGTSEL:
		case F_SCALARGESEL:
			predicate->shape = QS_SHAPE_RANGE;
			break;
		case F_NEQSEL:
			break;
		default:
			predicate->well_estimated = false;
	}
}

static QsPredicate
classify(Node *clause)
{
	QsPredicate predicate = {.shape = QS_SHAPE_OTHER, .selectivity = -1, .attnum = QS_NOT_TESTED};

	if (is_notclause(clause))
		clause = (Node *) get_notclausearg(clause);

	if (is_opclause(clause) && list_length(((OpExpr *) clause)->args) == 2)
		classify_comparison(&predicate, ((OpExpr *) clause)->opno, ((OpExpr *) clause)->args);
	else if (IsA(clause, ScalarArrayOpExpr))
	{
		ScalarArrayOpExpr *test = (ScalarArrayOpExpr *) clause;

		classify_comparison(&predicate, test->opno, test->args);

		/* PostgreSQL takes the bounds of "< ALL" to be independent of each other. */
		predicate.well_estimated &= predicate.shape != QS_SHAPE_RANGE;
		if (predicate.shape == QS_SHAPE_RANGE || !test->useOr)
			predicate.shape = QS_SHAPE_OTHER;
	}
	else if (IsA(clause, NullTest) || IsA(clause, BooleanTest) || IsA(clause, Var))
	{
		predicate.operand = IsA(clause, NullTest) ? (Node *) ((NullTest *) clause)->arg :
			IsA(clause, BooleanTest) ? (Node *) ((BooleanTest *) clause)->arg : clause;
		predicate.well_estimated = true;
		if (!IsA(clause, NullTest) || ((NullTest *) clause)->nulltesttype == IS_NULL)
			predicate.shape = QS_SHAPE_POINTS;
	}

	predicate.rough = !predicate.well_estimated;
	predicate.operand = qs_strip_relabel(predicate.operand);
	predicate.well_estimated &= predicate.operand != NULL && IsA(predicate.operand, Var);
	return predicate;
}

static bool
has_clause(const QsScan *scan, uint64 key)
{
	for (int i = 0; i < scan->nclauses; i++)
		if (scan->clauses[i].key == key)
			return true;
	return false;
}

static void
find_stored_facts(QsScan *scan)
{
	ListCell   *cell;

	foreach(cell, scan->table->facts)
	{
		QsStoredFact *fact = lfirst(cell);
		int			found = 0;

		while (found < fact->nkeys && has_clause(scan, fact->keys[found]))
			found++;
		if (found == fact->nkeys && qs_fact_age(fact) < 1)
			scan->facts = lappend(scan->facts, fact);
		if (list_length(scan->facts) == MAX_STORED_FACTS)
			break;
	}
}

static uint64
facts_with_clause(const QsScan *scan, uint64 key)
{
	uint64		facts = 0;
	ListCell   *cell;

	foreach(cell, scan->facts)
	{
		QsStoredFact *fact = lfirst(cell);

		for (int i = 0; i < fact->nkeys; i++)
			if (fact->keys[i] == key)
				facts |= QS_BIT(foreach_current_index(cell));
	}
	return facts;
}

/* Return the predicate that a clause belongs to, adding one if need be. */
static int
place_clause(QsScan *scan, const QsClause *clause)
{
	QsPredicate alone = classify((Node *) clause->folded);
	QsPredicate *last;

	alone.facts = facts_with_clause(scan, clause->key);
	alone.storable = true;

	/* Bounds stay apart if a stored fact has only some of them. */
	for (int i = 0; alone.shape == QS_SHAPE_RANGE && i < scan->npredicates; i++)
	{
		QsPredicate *other = &scan->predicates[i];

		if (other->shape == QS_SHAPE_RANGE && other->facts == alone.facts &&
			equal(other->operand, alone.operand))
			return i;
	}

	if (scan->npredicates < QS_MAX_BITS)
	{
		scan->predicates[scan->npredicates] = alone;
		return scan->npredicates++;
	}

	/* The last predicate takes all the rest, and no fact can be about part of it. */
	last = &scan->predicates[QS_MAX_BITS - 1];
	last->shape = QS_SHAPE_OTHER;
	last->operand = NULL;
	last->well_estimated = false;
	last->rough = true;
	scan->unusable_facts |= last->facts ^ alone.facts;
	return QS_MAX_BITS - 1;
}

/* Do these clauses set every column of a unique index to one value, which may be another table's? */
pg_attribute_hot bool
qs_gives_unique_key(IndexOptInfo *index, List *rinfos)
{
	bool		gives = index->unique && (index->indpred == NIL || index->predOK);
	ListCell   *cell;

	for (int i = 0; gives && i < index->nkeycolumns; i++)
	{
		gives = false;
		foreach(cell, rinfos)
		{
			RestrictInfo *rinfo = lfirst(cell);
			bool		is_left = bms_overlap(rinfo->left_relids, index->rel->relids);

			if (list_member_oid(rinfo->mergeopfamilies, index->opfamily[i]) &&
				(!OidIsValid(index->indexcollations[i]) || index->indexcollations[i] == ((OpExpr *) rinfo->clause)->inputcollid) &&
				is_left != bms_overlap(rinfo->right_relids, index->rel->relids))
				gives |= match_index_to_operand(is_left ? get_leftop(rinfo->clause) : get_rightop(rinfo->clause), i, index);
		}
	}
	return gives;
}

/* Do a table's own clauses leave at most one row? */
bool
qs_unique_key_decides(RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, rel->indexlist)
		if (qs_gives_unique_key(lfirst(cell), rel->baserestrictinfo))
			return true;
	return false;
}

/* Hash everything that the estimate depends on. */
static uint64
cache_key(const QsScan *scan)
{
	double		sizes[] = {scan->tuples, scan->postgres_rows, scan->rel->rows};
	uint64		key = qs_mix(qs_mix(scan->table->generation, qs_catalog_generation), GetUserId());

	key = qs_mix(key, scan->readable * 2 + qs_allow_leakproof);
	key = qs_mix(qs_mix(key, (uintptr_t) qs_method_name()), qs_max_predicates);
	key = qs_mix(key, qs_algorithm);
	key = qs_mix(key, scan->table->recent != NULL ? scan->table->recent->generation : 0);

	/* Of the settings that a stable cast reads, this is the one that changes its value. */
	key = qs_mix(key, (uintptr_t) session_timezone);
	key = hash_bytes_extended((const unsigned char *) sizes, sizeof(sizes), key);
	for (int i = 0; i < scan->nclauses; i++)
		key = qs_mix(key, scan->clauses[i].key);

	/* Facts age, so an estimate from them lasts a hundredth of their lifetime. */
	if (scan->table->facts != NIL)
		key = qs_mix(key, GetCurrentStatementStartTimestamp() / (USECS_PER_SEC / 100) / qs_fact_lifetime);
	return key;
}

void
qs_analyze_clauses(QsScan *scan, List *rinfos)
{
	Bitmapset  *columns = NULL;
	ListCell   *cell;

	scan->nclauses = scan->npredicates = 0;
	scan->facts = NIL;
	scan->clauses = palloc0(list_length(rinfos) * sizeof(QsClause));
	scan->predicates = palloc0(Min(list_length(rinfos), QS_MAX_BITS) * sizeof(QsPredicate));

	foreach(cell, rinfos)
	{
		RestrictInfo *rinfo = lfirst_node(RestrictInfo, cell);
		QsClause   *clause = &scan->clauses[scan->nclauses];

		/* These gate the whole scan, and PostgreSQL counts them as true. */
		if (rinfo->pseudoconstant)
			continue;
		clause->rinfo = rinfo;
		clause->folded = qs_fold(scan, rinfo->clause);
		clause->key = qs_clause_key((Node *) clause->folded, NULL, &clause->storable);

		/* A LATERAL reference puts another table's columns among a table's own clauses. */
		clause->storable &= bms_is_subset(pull_varnos(scan->level->root, (Node *) clause->folded),
										 scan->rel->relids);
		pull_varattnos((Node *) rinfo->clause, scan->rel->relid, &columns);
		scan->nclauses++;
	}

	scan->readable = qs_may_read(scan, columns);
	if (scan->table != NULL && (scan->readable || qs_allow_leakproof))
		find_stored_facts(scan);

	for (int i = 0; i < scan->nclauses; i++)
	{
		QsClause   *clause = &scan->clauses[i];
		QsPredicate *predicate;

		clause->predicate = place_clause(scan, clause);
		predicate = &scan->predicates[clause->predicate];
		predicate->rinfos = lappend(predicate->rinfos, clause->rinfo);
		predicate->folded = lappend(predicate->folded, clause->folded);
		predicate->storable &= clause->storable;
	}

	if (scan->table != NULL && !scan->level->planning->passive &&
		(scan->readable || qs_allow_leakproof) && !qs_unique_key_decides(scan->rel))
		qs_sample_recent_rows(scan->table, scan->rel->pages, scan->level->planning);
	if (scan->table != NULL)
		scan->cache_key = cache_key(scan);
	scan->analyzed = true;
}

/* Return PostgreSQL's estimate of one predicate. */
double
qs_predicate_selectivity(QsScan *scan, QsPredicate *predicate)
{
	/* Statistics objects are slow to search, and say nothing about one operand. */
	if (predicate->selectivity < 0)
		predicate->selectivity =
			clauselist_selectivity_ext(scan->level->root, predicate->rinfos, scan->rel->relid,
									   JOIN_INNER, NULL, predicate->operand == NULL);
	return predicate->selectivity;
}

/* Is this "column = value", for a value that is not known while planning? */
bool
qs_equals_unknown(const QsPredicate *predicate)
{
	return !predicate->storable && predicate->well_estimated && predicate->shape == QS_SHAPE_POINTS &&
		is_opclause(linitial(predicate->folded)) && !contain_volatile_functions(linitial(predicate->folded));
}

/* Return the predicates that have been tested on the synopsis. */
uint64
qs_tested_predicates(const QsScan *scan)
{
	uint64		tested = 0;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].passes != NULL)
			tested |= QS_BIT(i);
	return tested;
}

/* Return the bit of the predicate that has this clause, or 0. */
uint64
qs_predicate_of(const QsScan *scan, const RestrictInfo *rinfo)
{
	for (int i = 0; scan->analyzed && i < scan->nclauses; i++)
		if (scan->clauses[i].rinfo == rinfo)
			return QS_BIT(scan->clauses[i].predicate);
	return 0;
}

/* Return the predicates that a partial index's own WHERE makes redundant. */
uint64
qs_implied_predicates(QsScan *scan, IndexOptInfo *index)
{
	uint64		implied = index->indpred != NIL ? qs_all_predicates(scan) : 0;
	ListCell   *cell;

	foreach(cell, index->indrestrictinfo)
		implied &= ~qs_predicate_of(scan, lfirst(cell));
	return implied;
}
