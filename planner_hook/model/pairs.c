/*
 * pairs.c
 *	  Trying a join's clauses on pairs of rows from two synopses.
 *
 * This serves the clauses that join keys say nothing about: equalities of
 * expressions, ranges, and anything else.  Where there are equalities, the
 * other clauses are tried only on pairs that satisfy those, since they seldom
 * hold independently.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "pgtime.h"
#include "utils/lsyscache.h"

#include "model/model.h"

/* Pairs are tried until this many have passed and failed, which gives a share to within a fifth. */
#define ENOUGH 25
#define MOST_PAIRS 200000

/* Of pairs with equal keys.  With fewer than the least, PostgreSQL's estimate stands. */
#define MOST_EQUAL_PAIRS 2000
#define LEAST_EQUAL_PAIRS 20

typedef struct Row
{
	uint32		hash;			/* of its keys */
	int			number;
} Row;

typedef struct Side
{
	QsScan	   *scan;
	List	   *keys;
	List	   *functions;		/* that hash them */
	int			npassing;
	int			nrows;			/* those of them with no NULL key */
	Row		   *rows;
} Side;

typedef struct Sampling
{
	Side		sides[2];
	List	   *collations;
	Node	   *others;
	int			most_pairs;
	QsPairs		pairs;
} Sampling;

#define ST_SORT sort_rows
#define ST_ELEMENT_TYPE Row
#define ST_COMPARE(a, b) (((a)->hash > (b)->hash) - ((a)->hash < (b)->hash))
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* Collect the sampled rows that pass a table's filter, in the order of their keys' hashes. */
static void
read_side(Side *side, List *collations)
{
	int			uniform = side->scan->table->synopsis->uniform_rows;
	uint64		tested = qs_tested_predicates(side->scan);

	side->rows = palloc(uniform * sizeof(Row));
	for (int row = 0; row < uniform; row++)
		if (qs_sampled_row_passes(side->scan, tested, row))
			side->rows[side->npassing++] = (Row) {0, row};
	side->nrows = side->npassing;

	for (int key = 0; key < list_length(side->keys); key++)
	{
		QsEvaluator *evaluator = qs_make_evaluator(list_nth(side->keys, key), side->scan, NULL);
		int			kept = 0;
		FmgrInfo	hash;

		fmgr_info(list_nth_oid(side->functions, key), &hash);
		for (int i = 0; i < side->nrows; i++)
		{
			Row			row = side->rows[i];
			bool		isnull;
			Datum		value = qs_value_in_rows(evaluator, row.number, 0, &isnull);

			if (isnull)
				continue;
			row.hash = hash_combine(murmurhash32(row.hash),
									DatumGetUInt32(FunctionCall1Coll(&hash, list_nth_oid(collations, key), value)));
			side->rows[kept++] = row;
		}
		side->nrows = kept;
	}
	if (side->keys != NIL)
		sort_rows(side->rows, side->nrows);
}

static bool
passes(QsEvaluator *evaluator, int first, int second)
{
	bool		isnull;

	return DatumGetBool(qs_value_in_rows(evaluator, first, second, &isnull)) && !isnull;
}

static int
end_of_run(const Side *side, int start)
{
	int			end = start + 1;

	while (end < side->nrows && side->rows[end].hash == side->rows[start].hash)
		end++;
	return end;
}

/*
 * Go through the pairs with equal keys, and try each with this probability.  In a
 * self-join a row always meets itself, and so stands for fewer pairs than others.
 */
static void
join_sides(Sampling *sampling, QsEvaluator *evaluator, double probability)
{
	const Side *one = &sampling->sides[0];
	const Side *other = &sampling->sides[1];
	QsTable    *table = one->scan->table;
	double		own_weight = table == other->scan->table ?
		table->synopsis->uniform_rows / Max(table->synopsis_rows, table->synopsis->uniform_rows) : 1;
	double		equal = 0;
	double		squares = 0;
	double		tried = 0;
	double		passed = 0;
	pg_prng_state random;

	pg_prng_seed(&random, 0);
	sampling->pairs.nequal = 0;
	for (int i = 0, j = 0; i < one->nrows && j < other->nrows;)
	{
		int			height = end_of_run(one, i) - i;
		int			width = end_of_run(other, j) - j;
		uint32		hash = Min(one->rows[i].hash, other->rows[j].hash);
		int64		cells = one->rows[i].hash == other->rows[j].hash ? (int64) height * width : 0;
		int64		tries = evaluator != NULL ? (int64) (cells * probability + pg_prng_double(&random)) : 0;

		for (int64 k = 0; k < tries; k++)
		{
			int64		cell = tries == cells ? k : (int64) pg_prng_uint64_range(&random, 0, cells - 1);
			int			first = one->rows[i + cell / width].number;
			int			second = other->rows[j + cell % width].number;
			double		weight = first == second ? own_weight : 1;

			tried += weight;
			passed += weight * passes(evaluator, first, second);
		}
		sampling->pairs.nequal += cells;
		equal += cells;
		squares += (double) cells * cells;
		if (cells > 0 && own_weight < 1)
		{
			equal -= (1 - own_weight) * Min(height, width);
			sampling->pairs.nequal -= Min(height, width);
		}
		i += one->rows[i].hash == hash ? height : 0;
		j += other->rows[j].hash == hash ? width : 0;
	}
	sampling->pairs.equal = equal / one->npassing / other->npassing;

	/* One sampled row that meets a frequent key makes many pairs, but is one piece of luck. */
	sampling->pairs.nkeys = sampling->pairs.nequal * sampling->pairs.nequal / Max(squares, 1);
	if (tried >= LEAST_EQUAL_PAIRS)
		sampling->pairs.passing = Max(passed, 0.5) / tried;
}

static void
try_any_pairs(Sampling *sampling, QsEvaluator *evaluator)
{
	const Side *one = &sampling->sides[0];
	const Side *other = &sampling->sides[1];
	double		possible = (double) one->nrows * other->nrows;
	double		tried = 0;
	double		passed = 0;
	pg_prng_state random;

	pg_prng_seed(&random, 0);
	while (tried < Min(sampling->most_pairs, 4 * possible) && (passed < 4 * ENOUGH || tried - passed < ENOUGH) &&
		   (passed < ENOUGH || tried < MOST_PAIRS / 10))
	{
		int			first = one->rows[pg_prng_uint64_range(&random, 0, one->nrows - 1)].number;
		int			second = other->rows[pg_prng_uint64_range(&random, 0, other->nrows - 1)].number;

		tried++;
		if (first != second || one->scan->table != other->scan->table)
			passed += passes(evaluator, first, second);
	}
	if (possible >= 4 * ENOUGH)
		sampling->pairs.passing = Max(passed / tried, 0.5 / Min(tried, possible));
}

static void
sample(void *arg)
{
	Sampling   *sampling = arg;
	Side	   *sides = sampling->sides;
	QsEvaluator *evaluator = sampling->others == NULL ? NULL :
		qs_make_evaluator(sampling->others, sides[0].scan, sides[1].scan);

	read_side(&sides[0], sampling->collations);
	read_side(&sides[1], sampling->collations);
	if (sides[0].nrows == 0 || sides[1].nrows == 0)
		return;
	if (sides[0].keys == NIL)
	{
		try_any_pairs(sampling, evaluator);
		return;
	}
	join_sides(sampling, NULL, 0);
	if (evaluator != NULL)
		join_sides(sampling, evaluator, Min(MOST_EQUAL_PAIRS / Max(sampling->pairs.nequal, 1), 1));
}

/* Add an equality's sides to the keys, if both can be hashed. */
static bool
add_keys(Sampling *sampling, RestrictInfo *rinfo)
{
	OpExpr	   *equality = (OpExpr *) qs_bare((Node *) rinfo->clause);
	bool		swapped = !bms_is_member(sampling->sides[0].scan->rel->relid, rinfo->left_relids);
	RegProcedure functions[2];

	if (!is_opclause(equality) || !get_op_hash_functions(equality->opno, &functions[0], &functions[1]))
		return false;
	for (int i = 0; i < 2; i++)
	{
		Side	   *side = &sampling->sides[i ^ swapped];

		side->keys = lappend(side->keys, list_nth(equality->args, i));
		side->functions = lappend_oid(side->functions, functions[i]);
	}
	sampling->collations = lappend_oid(sampling->collations, equality->inputcollid);
	return true;
}

/* Put RestrictInfos in the executor's order, in which one may spare the next a row. */
static List *
cheapest_first(PlannerInfo *root, List *rinfos)
{
	List	   *sorted = NIL;
	ListCell   *cell;

	foreach(cell, rinfos)
	{
		int			place = list_length(sorted);
		QualCost	cost;

		/* This also fills in the eval_cost that later ones are compared with. */
		cost_qual_eval_node(&cost, lfirst(cell), root);
		while (place > 0 && list_nth_node(RestrictInfo, sorted, place - 1)->eval_cost.per_tuple > cost.per_tuple)
			place--;
		sorted = list_insert_nth(sorted, place, lfirst(cell));
	}
	return sorted;
}

/* Try some RestrictInfos between two candidates.  This may fail. */
QsPairs
qs_sample_pairs(QsScan *first, QsScan *second, List *equalities, List *others)
{
	QsPlanning *planning = first->level->planning;
	QsPairs		unknown = {.passing = -1};
	Sampling	sampling = {{{first}, {second}}, .pairs = unknown};
	QsJoinModel both = {2, {first, second}};
	uint64	   *labels = palloc0(first->level->nscans * sizeof(uint64));
	List	   *clauses = NIL;
	uint64		cache_key;
	QsReply    *reply;
	bool		storable;
	ListCell   *cell;

	foreach(cell, equalities)
	{
		if (!add_keys(&sampling, lfirst(cell)))
			return unknown;
		clauses = lappend(clauses, qs_bare((Node *) lfirst_node(RestrictInfo, cell)->clause));
	}
	others = cheapest_first(first->level->root, others);
	foreach(cell, others)
		clauses = lappend(clauses, qs_fold(first, (Expr *) qs_bare((Node *) lfirst_node(RestrictInfo, cell)->clause)));
	if (others != NIL)
		sampling.others = (Node *) make_ands_explicit(list_copy_tail(clauses, list_length(equalities)));

	/* A placeholder may have hidden a lateral reference to a third relation. */
	if (!bms_is_subset(pull_varnos(first->level->root, (Node *) clauses),
					   bms_union(first->rel->relids, second->rel->relids)) ||
		!qs_is_sampled(first, (Node *) clauses) ||
		!qs_is_sampled(second, (Node *) clauses))
		return unknown;

	labels[second->rel->relid] = 1;
	cache_key = qs_mix(qs_model_key(&both), qs_clause_key((Node *) clauses, labels, &storable));
	cache_key = qs_mix(qs_mix(cache_key, qs_catalog_generation), (uintptr_t) session_timezone);
	if (qs_cached_reply(planning, cache_key, &reply))
		return (QsPairs) {reply->figures[0], reply->figures[1], reply->figures[2], reply->figures[3]};

	/* The join itself might try every pair, and we try at most a twentieth as many. */
	sampling.most_pairs = (int) Min(Max(first->rel->rows * second->rel->rows / 20, 1000), MOST_PAIRS);
	qs_evaluate(first);
	qs_evaluate(second);
	if (!qs_reaches_join(first, (Node *) clauses) || !qs_reaches_join(second, (Node *) clauses) ||
		!qs_run_on_samples(first, (Node *) clauses, Max(first->table->synopsis->uniform_rows,
														second->table->synopsis->uniform_rows) / 2,
						   sample, &sampling))
		sampling.pairs = unknown;
	qs_cache_figures(planning, cache_key,
					 (double[]) {sampling.pairs.equal, sampling.pairs.nequal, sampling.pairs.passing, sampling.pairs.nkeys}, 4);
	return sampling.pairs;
}
