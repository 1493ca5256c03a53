/*
 * joins.c
 *	  Finding where the rows of one table lie that its joins keep.
 *
 * In "the latest topics of this board" the filter is on boards, and the walk on
 * topics.  The keys that the filter leaves become a predicate on the topics.  Its
 * matches are found in the sample or, if they are too rare for that, by an index.
 */
#include "postgres.h"

#include <math.h>

#include "access/stratnum.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/restrictinfo.h"
#include "utils/rel.h"

#include "positions/positions.h"

/* A key or two may be unlike the others that a sample of keys stands for. */
#define LEAST_KEYS 4

/* Of an index's entries, for one key and for all. */
#define KEY_ENTRIES 128
#define MOST_ENTRIES 512
#define MOST_PROBES 24

#define UNKNOWN (-1.0)

typedef struct Probing
{
	const QsQuestion *question;
	const QsWalk *walk;
	const QsLink *link;
	const QsKeys *keys;
	double		place;
} Probing;

/* Look up the rows of some keys.  With all of them the place is certain, and otherwise each key's first is a clue. */
static void
probe(void *arg)
{
	Probing    *probing = arg;
	const QsQuestion *question = probing->question;
	QsProbe    *lookup = qs_begin_probe(question->scan, probing->link->own, probing->link->other->vartype);
	double		places[MOST_ENTRIES];
	double		firsts[MOST_PROBES];
	int			nplaces = 0;
	int			nfirsts = 0;
	int			entries = MOST_ENTRIES;
	int			done = 0;

	if (lookup == NULL)
		return;
	for (int i = 0; i < Min(probing->keys->count, MOST_PROBES) && entries > 0; i++)
	{
		int			allowed = probing->keys->count == 1 ? entries : Min(entries, KEY_ENTRIES);
		double		first = 2;
		HeapTuple	row;

		qs_probe_for(lookup, probing->keys->values[i], allowed);
		while ((row = qs_next_probed_row(lookup)) != NULL)
		{
			places[nplaces] = qs_place_of_row(probing->walk, row, RelationGetDescr(lookup->heap));
			first = Min(first, places[nplaces]);
			nplaces++;
		}
		entries -= allowed - Max(lookup->entries_left, 0);
		done += lookup->entries_left >= 0;
		if (lookup->entries_left >= 0 && first <= 1)
			firsts[nfirsts++] = first;
	}
	qs_end_probe(lookup);

	if (probing->keys->is_complete && done == probing->keys->count)
	{
		qs_sort_places(places, nplaces);
		probing->place = nplaces >= question->wanted ? places[(int) question->wanted - 1] : 1;
	}
	else if (nfirsts >= LEAST_KEYS)
		probing->place = qs_late_place(firsts, nfirsts, 1);
}

/*
 * Return the place by the sampled rows that pass one more clause, or UNKNOWN if they
 * stand for fewer than so many rows.
 */
static double
place_in_sample(const QsQuestion *question, const QsWalk *walk, Expr *clause, double least_rows)
{
	QsScan	   *scan = qs_make_scan(question->scan->level, question->scan->rel, question->scan->table);
	QsRecent   *recent = scan->table->recent;
	QsWalk		narrowed = *walk;
	double	   *places = palloc(walk->nrows * sizeof(double));
	int			nrecent = 0;
	double		rows;
	int			count;

	if (clause == NULL)
		return UNKNOWN;

	/* The scan's own predicates were tested for the walk, and are taken to hold for new rows. */
	qs_analyze_clauses(scan, list_make1(make_simple_restrictinfo(scan->level->root, clause)));
	qs_evaluate(scan);
	if (qs_tested_predicates(scan) == 0)
		return UNKNOWN;
	narrowed.scan = scan;
	count = qs_collect_matches(&narrowed, 1, places);
	rows = count * scan->table->synopsis_rows / scan->table->synopsis->uniform_rows;
	for (int row = 0; recent != NULL && row < recent->nrows; row++)
		if (scan->predicates->recent_passes[row])
		{
			rows += recent->weights[row];
			nrecent++;
		}
	if (count + nrecent < QS_FEW_MATCHES || rows < least_rows)
		return UNKNOWN;
	return qs_with_recent_rows(&narrowed, 1, question->wanted,
							   qs_late_place(places, count, Min(ceil(question->wanted / question->rows * count), count)), count);
}

static double
place_by_link(const QsQuestion *question, const QsWalk *walk, const QsLink *link)
{
	QsScan	   *other = link->scan;
	QsKeys	   *keys = qs_keys_of(other, link->other, false);
	Probing		probing = {question, walk, link, keys, UNKNOWN};

	keys->is_complete &= link->knows_all;
	if (keys->count < (keys->is_complete ? 1 : LEAST_KEYS))
		return UNKNOWN;
	probing.place = place_in_sample(question, walk, qs_compare_link(link, BTEqualStrategyNumber, keys->values, keys->count), 0);
	if (probing.place == UNKNOWN)
		qs_run_on_rows(question->scan, probe, &probing);

	/* Rows that pass only some of the other's predicates may come earlier than those that pass all. */
	return probing.place == 0 && qs_tested_predicates(other) != qs_all_predicates(other) ? UNKNOWN : probing.place;
}

/* Rows whose keys are beyond the other table's last find no match.  They may be most of what an anti join keeps. */
static double
place_by_anti_join(const QsQuestion *question, const QsWalk *walk, RestrictInfo *rinfo)
{
	QsLevel    *level = question->scan->level;
	bool		is_left = bms_equal(rinfo->left_relids, question->scan->rel->relids);
	QsLink		link = {
		qs_sampled_column(level, (Expr *) (is_left ? get_leftop(rinfo->clause) : get_rightop(rinfo->clause))),
		qs_sampled_column(level, (Expr *) (is_left ? get_rightop(rinfo->clause) : get_leftop(rinfo->clause))),
		linitial_oid(rinfo->mergeopfamilies), ((OpExpr *) rinfo->clause)->inputcollid
	};
	QsTable    *table = link.other != NULL ? level->scans[link.other->varno]->table : NULL;
	QsColumn   *column = table != NULL ? qs_table_column(table, link.other->varattno) : NULL;

	if (link.own == NULL || link.own->varno != (int) question->scan->rel->relid || column == NULL || column->about.nvalues == 0)
		return UNKNOWN;
	return place_in_sample(question, walk,
						   qs_compare_link(&link, BTGreaterStrategyNumber, &column->values[column->about.nvalues - 1], 1),
						   question->rows / 2);
}

static bool
is_anti_joined(PlannerInfo *root, const RestrictInfo *rinfo, int rti, Relids others)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *special = lfirst(cell);

		if (special->jointype == JOIN_ANTI && rinfo->can_join && rinfo->mergeopfamilies != NIL &&
			bms_overlap(special->syn_righthand, rinfo->clause_relids) && !bms_is_member(rti, special->syn_righthand) &&
			bms_is_subset(qs_base_relids(root, rinfo->clause_relids), bms_add_member(bms_copy(others), rti)))
			return true;
	}
	return false;
}

/* A table with no filter has not been looked at for new rows yet. */
static uint64
mix_scan(uint64 key, QsScan *scan)
{
	if (!qs_is_candidate(scan))
		return qs_mix(key, 0);
	if (scan->readable && qs_may_read(scan, NULL))
		qs_sample_recent_rows(scan->table, scan->rel->pages, scan->level->planning);
	return qs_mix(qs_mix(key, scan->cache_key), scan->table->recent != NULL ? scan->table->recent->generation : 0);
}

static uint64
cache_key_of(const QsQuestion *question, Relids others)
{
	QsLevel    *level = question->scan->level;
	Relids		all = bms_union(others, question->scan->rel->relids);
	uint64		key = qs_mix(qs_mix(qs_question_key(question), GetUserId()), question->scan->rel->relid);
	ListCell   *cell;

	for (int rti = -1; (rti = bms_next_member(all, rti)) >= 0;)
	{
		List	   *links = qs_links_of(level, rti, all);

		key = qs_mix(mix_scan(key, qs_scan_of(level, rti)), rti);
		foreach(cell, links)
		{
			QsLink	   *link = lfirst(cell);

			key = qs_mix(qs_mix(qs_mix(key, link->own->varattno), link->other->varno), link->other->varattno);
		}
	}
	foreach(cell, question->scan->rel->joininfo)
		if (is_anti_joined(level->root, lfirst(cell), question->scan->rel->relid, others))
		{
			char	   *text = nodeToString(qs_bare((Node *) lfirst_node(RestrictInfo, cell)->clause));

			key = qs_mix(key, hash_bytes_extended((const unsigned char *) text, strlen(text), 0));
		}
	return key;
}

/* Answer a question about the rows of a table that are joined to some others.  This may fail. */
void
qs_place_join_matches(QsQuestion *question, Relids others)
{
	QsScan	   *scan = question->scan;
	QsLevel    *level = scan->level;
	uint64		cache_key = cache_key_of(question, others);
	double		place = UNKNOWN;
	bool		is_unknown = false;
	QsReply    *reply;
	QsWalk		walk;
	ListCell   *cell;

	if (qs_cached_reply(level->planning, cache_key, &reply))
	{
		question->place = reply->figures[0];
		return;
	}
	qs_evaluate(scan);
	walk = qs_lay_out(scan, question->order, qs_tested_predicates(scan));
	foreach(cell, qs_narrowed_links(scan, others))
	{
		QsLink	   *link = lfirst(cell);
		QsScan	   *other = link->scan;
		double		own;

		/* A table with no filter decides only if it lacks many of the keys. */
		if (walk.nrows == 0 || (other->npredicates == 0 &&
								2 * qs_stored_values(other->table, link->other->varattno) >
								qs_stored_values(scan->table, link->own->varattno)))
			continue;
		own = place_by_link(question, &walk, link);
		is_unknown |= own == UNKNOWN;
		place = Max(place, own);
	}
	foreach(cell, scan->rel->joininfo)
		if (walk.nrows > 0 && is_anti_joined(level->root, lfirst(cell), scan->rel->relid, others))
		{
			double		own = place_by_anti_join(question, &walk, lfirst(cell));

			place = Max(place, own);
		}
	question->place = is_unknown || place == UNKNOWN ? Max(place, qs_unknown_place(question, 0)) : place;
	qs_cache_figures(level->planning, cache_key, &question->place, 1);
}
