/*
 * probes.c
 *	  Looking one table's keys up in another's index, where samples cannot show their join.
 *
 * That is so where a filter leaves a handful of keys, which may have many rows or none.
 * It is also so in a key-value table that is joined to itself once for each tag,
 * since a sample seldom has two rows of one thing.
 */
#include "postgres.h"

#include "model/model.h"

/* So many keys give a common overlap to within a quarter. */
#define PROBES 32

/* Of an index's entries, for all the keys of one pair. */
#define MOST_ENTRIES 1024

/* The most selective members are each compared with all that are less so. */
#define MOST_PROBING 3

typedef struct Probing
{
	QsScan	   *scan;
	Var		   *var;
	Oid			type;			/* of the keys */
	const QsKeys *keys;
	QsFactMessage *fact;
} Probing;

static void
probe(void *arg)
{
	Probing    *probing = arg;
	QsProbe    *lookup = qs_begin_probe(probing->scan, probing->var, probing->type);
	int			entries = MOST_ENTRIES;
	double		matches = 0;
	int			done = 0;

	if (lookup == NULL)
		return;
	for (; done < Min(probing->keys->count, PROBES) && lookup->tested == qs_all_predicates(probing->scan); done++)
	{
		int			own = 0;

		qs_probe_for(lookup, probing->keys->values[done], entries);
		while (qs_next_probed_row(lookup) != NULL)
			own++;
		if ((entries = lookup->entries_left) < 0)
			break;
		matches += own;
	}
	qs_end_probe(lookup);
	probing->fact->counted = done;
	probing->fact->selectivity = matches / Max(done, 1);
}

static bool
is_more_selective(const QsJoinModel *model, int one, int other)
{
	double		difference = model->members[one]->rel->rows - model->members[other]->rel->rows;

	return difference < 0 || (difference == 0 && one < other);
}

/* Are two members the same column of a table with many small keys, each under a filter? */
static bool
are_twins(QsScan *one, const Var *key, QsScan *other, const Var *their_key)
{
	QsTable    *table = one->table;
	double		values = qs_stored_values(table, key->varattno);

	return other->table == table && key->varattno == their_key->varattno && other->npredicates > 0 &&
		2 * values > table->synopsis->uniform_rows && table->synopsis_rows > Max(values, table->synopsis->uniform_rows);
}

/* Has a scan so few rows that an index would find all their matches in another? */
static bool
has_few_matches(QsScan *one, QsScan *other, const Var *their_key)
{
	return one->rel->rows <= PROBES && other->rel->indexlist != NIL &&
		one->rel->rows * other->tuples <= MOST_ENTRIES / 4 * qs_stored_values(other->table, their_key->varattno);
}

/* Add a fact for each less selective member of a class in which one's keys are worth looking up. */
static void
probe_class(QsJoinModel *model, const QsKeyClass *class, int member, StringInfo facts)
{
	QsScan	   *scan = model->members[member];
	Var		   *var = qs_key_of_member(class, member);
	QsKeys	   *keys[2] = {NULL, NULL};
	int			rank = 0;
	ListCell   *cell;

	foreach(cell, class->members)
		rank += is_more_selective(model, lfirst_int(cell), member);
	if (var == NULL || rank >= MOST_PROBING || scan->npredicates == 0 || !scan->readable ||
		qs_may_hide_rows(scan, (Node *) var) || qs_tested_predicates(scan) != qs_all_predicates(scan))
		return;
	foreach(cell, class->members)
	{
		QsFactMessage fact = {.conjunct = QS_BIT(lfirst_int(cell)), .source = QS_SOURCE_PROBED};
		Probing		probing = {model->members[lfirst_int(cell)], qs_key_of_member(class, lfirst_int(cell)), var->vartype, .fact = &fact};
		bool		is_sample = are_twins(scan, var, probing.scan, probing.var);

		if (!is_more_selective(model, member, lfirst_int(cell)) || !(is_sample || has_few_matches(scan, probing.scan, probing.var)))
			continue;
		if (keys[is_sample] == NULL)
			keys[is_sample] = qs_keys_of(scan, var, is_sample);
		probing.keys = keys[is_sample];
		if (probing.keys->count > 0 && (is_sample || probing.keys->is_complete) &&
			qs_run_on_rows(probing.scan, probe, &probing) && fact.counted > 0)
		{
			fact.unlisted = probing.keys->is_complete ? 1 - fact.counted / probing.keys->count : 1;
			if (is_sample || fact.unlisted == 0)
				qs_append_fact(facts, fact);
		}
	}
}

/* Add what an index shows of one member's matches in others.  Its scans must have been evaluated. */
void
qs_probed_facts(QsJoinModel *model, int member, StringInfo facts)
{
	ListCell   *cell;

	foreach(cell, model->classes)
		probe_class(model, lfirst(cell), member, facts);
}
