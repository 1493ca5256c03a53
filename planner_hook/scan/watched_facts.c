/*
 * watched_facts.c
 *	  Reconciling a relation's estimate with what watched calls of its statement counted.
 *
 * The relation may be a table, a subquery, a function or a join.  Python sees it as
 * a table with one predicate, on which the estimate and the counts are rival facts.
 */
#include "postgres.h"

#include <math.h>

#include "access/xact.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "utils/float.h"

#include "scan/scan.h"

/* An estimate that a count confirms to within this factor is left as it is. */
#define CONFIRMED 1.3

/* Counts speak for other values only if those for so many are within this factor of each other. */
#define LEAST_VALUES 3
#define AGREEMENT 4

/* If a table's estimate is this far from what it was then, the planner knows this call's values to be unlike those. */
#define SAME_ESTIMATE 1.5

typedef struct Reconciling
{
	QsPlanning *planning;
	double		estimate;
	double		scale;			/* the rows of which the facts are shares */
	int			nfacts;
	QsFactMessage facts[1 + QS_COUNTED_VALUES];
	QsReply    *reply;
} Reconciling;

/* Tell a level from the statement's others, in a way that no plan or value changes. */
void
qs_label_level(QsLevel *level)
{
	PlannerInfo *root = level->root;
	ListCell   *cell;

	/* A policy may go by the role that logged in. */
	level->label = qs_mix(qs_mix(level->planning->counts.key, GetSessionUserId()), root->query_level);
	for (int rti = -1; (rti = bms_next_member(root->all_baserels, rti)) >= 0;)
	{
		const char *alias = root->simple_rte_array[rti]->eref->aliasname;

		level->label = hash_bytes_extended((const unsigned char *) alias, strlen(alias), qs_mix(level->label, rti));
	}

	/* Levels that look alike are planned in the order of their text. */
	foreach(cell, level->planning->levels)
		if (lfirst(cell) != level && ((QsLevel *) lfirst(cell))->label == level->label)
			level->label = qs_mix(level->label, 1);
}

uint64
qs_count_key(const QsLevel *level, Relids relids)
{
	uint64		key = level->label;

	for (int rti = -1; (rti = bms_next_member(relids, rti)) >= 0;)
		key = qs_mix(key, rti);
	return Max(key, 1);
}

static double
age_of(const QsCount *count)
{
	return Max((double) (GetCurrentStatementStartTimestamp() - count->seen_at), 0) / USECS_PER_SEC / qs_fact_lifetime;
}

/* Return the rows nearest to an estimate that a count allows. */
double
qs_nearest_rows(const QsCount *count, double estimate)
{
	return Min(Max(estimate, count->least), count->most);
}

/* Return a count's rows.  A bound that refutes the estimate is read as near to any exact count as it allows. */
static double
comparable_rows(const QsCount *count, double estimate, double exact)
{
	double		rows = qs_nearest_rows(count, estimate);

	if (exact >= 0 && qs_quotient(rows, estimate) > CONFIRMED)
		rows = qs_nearest_rows(count, exact);
	return Max(rows, 1);
}

/* Leave the counts that speak for this call, and return how many. */
static int
choose_counts(QsCounts *wanted, bool is_table, double estimate, QsCount *counts, int ncounts)
{
	double		least = get_float8_infinity();
	double		most = 0;
	double		exact = -1;
	bool		is_alike = false;
	int			nchosen = 0;

	for (int i = 0; i < ncounts; i++)
		if (counts[i].least == counts[i].most)
			exact = counts[i].least;
	for (int i = 0; i < ncounts; i++)
	{
		double		rows = comparable_rows(&counts[i], estimate, exact);

		least = Min(least, rows);
		most = Max(most, rows);
		if (counts[i].watch > wanted->watches || age_of(&counts[i]) >= 1)
			continue;
		if (counts[i].values == wanted->values)
		{
			counts[0] = counts[i];
			return 1;
		}
		is_alike |= qs_quotient(counts[i].estimated, estimate) <= SAME_ESTIMATE;
		counts[nchosen++] = counts[i];
	}
	wanted->is_unlike |= is_table && nchosen > 0 && !is_alike;
	return !wanted->is_unlike && nchosen >= LEAST_VALUES && most <= AGREEMENT * least ? nchosen : 0;
}

static void
reconcile(void *arg)
{
	Reconciling *job = arg;
	QsScanMessage scan = {.predicate_count = 1, .fact_count = job->nfacts, .tuples = job->scale,
	.selectivity = job->estimate / job->scale, .survivors = -1};
	QsPredicateMessage predicate = {QS_NOT_TESTED, QS_SHAPE_OTHER};
	uint64		cache_key = hash_bytes_extended((unsigned char *) job->facts, job->nfacts * sizeof(QsFactMessage),
												qs_mix((uint64) Min(job->scale, 1e18), (uintptr_t) qs_method_name()));
	StringInfoData request;

	if (qs_cached_reply(job->planning, cache_key, &job->reply))
		return;
	qs_request_begin(job->planning, &request, (QsRequestMessage) {.table_count = 1, .wants_details = job->planning->tracing});
	qs_append_struct(&request, scan);
	qs_append_struct(&request, predicate);
	appendBinaryStringInfo(&request, (const char *) job->facts, job->nfacts * sizeof(QsFactMessage));
	job->reply = qs_request_send(job->planning, &request, cache_key);
}

static void
remember(QsLevel *level, Relids relids, const QsCount *counts, int ncounts, QsReply *reply)
{
	QsWatched  *watched = palloc(sizeof(QsWatched));
	const char *bound = counts->least == counts->most ? "" : isinf(counts->most) ? "at least " : "up to ";

	watched->relids = bms_copy(relids);
	watched->reply = reply;
	watched->note = ncounts > 1 ? psprintf("calls with %d other values agreed on its rows", ncounts) :
		psprintf("a call %.0f s ago counted %s%.0f rows", age_of(counts) * qs_fact_lifetime, bound,
				 isinf(counts->most) ? counts->least : counts->most);
	level->watched = lappend(level->watched, watched);
}

/* Return a relation's rows by its estimate and its counts, or a negative number if there is no count. */
double
qs_watched_rows(QsLevel *level, Relids relids, double estimate)
{
	QsPlanning *planning = level->planning;
	Reconciling job = {planning, estimate, estimate, 1};
	QsCount		counts[QS_COUNTED_VALUES];
	int			ncounts;
	int			rti;
	bool		is_confirmed = true;

	if (!qs_uses_counts(planning))
		return -1;
	ncounts = choose_counts(&planning->counts, bms_get_singleton_member(relids, &rti) && qs_scan_of(level, rti) != NULL,
							estimate, counts, qs_find_counts(qs_count_key(level, relids), counts));
	for (int i = 0; i < ncounts; i++)
	{
		job.scale = Max(job.scale, qs_nearest_rows(&counts[i], estimate));
		is_confirmed &= qs_quotient(qs_nearest_rows(&counts[i], estimate), estimate) <= CONFIRMED;
	}
	if (is_confirmed)
		return ncounts == 1 && counts->least == counts->most ? estimate : -1;

	/* The age is rounded so that a reply can be used again. */
	job.facts[0] = (QsFactMessage) {1, QS_SOURCE_PLANNED, estimate / job.scale};
	for (int i = 0; i < ncounts; i++)
		job.facts[job.nfacts++] = (QsFactMessage) {1, ncounts == 1 ? QS_SOURCE_WATCHED : QS_SOURCE_OTHER_VALUES,
		qs_nearest_rows(&counts[i], estimate) / job.scale, .age = floor(100 * age_of(&counts[i])) / 100};
	if (!qs_has_time(planning) || qs_attempt(planning, reconcile, &job) != NULL || job.reply == NULL || job.reply->nfactors == 0)
		return -1;
	if (planning->tracing)
		remember(level, relids, counts, ncounts, job.reply);
	return clamp_row_est(job.scale * qs_reply_selectivity(job.reply, 1));
}
