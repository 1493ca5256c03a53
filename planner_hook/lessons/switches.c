/*
 * switches.c
 *	  Planning under a lesson's switches.
 *
 * They are the planner's own settings, changed for one planning.  So the plan still
 * follows each call's values, the statistics and the indexes.
 */
#include "postgres.h"

#include "jit/jit.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/planmain.h"

#include "lessons/lessons.h"

#define WIDE_LIST 24

/* As a multiple of seq_page_cost. */
#define CACHED_PAGE_COST 1.1

/* GEQO takes over from this many tables at the latest, as it does by default. */
#define MOST_SEARCHED 12

static const struct
{
	QsSwitch	bit;
	bool	   *variable;
	bool		value;
}			flags[] = {
	{QS_NO_NESTLOOP, &enable_nestloop, false},
	{QS_NO_MERGEJOIN, &enable_mergejoin, false},
	{QS_NO_HASHJOIN, &enable_hashjoin, false},
	{QS_NO_SORT, &enable_sort, false},
	{QS_NO_SEQSCAN, &enable_seqscan, false},
	{QS_NO_JIT, &jit_enabled, false},
	{QS_WIDE_JOINS, &enable_geqo, true},
};

static const struct
{
	QsSwitch	bit;
	int		   *variable;
	int			value;
}			limits[] = {
	{QS_NO_WORKERS, &max_parallel_workers_per_gather, 0},
	{QS_WIDE_JOINS, &join_collapse_limit, WIDE_LIST},
	{QS_WIDE_JOINS, &from_collapse_limit, WIDE_LIST},
	{QS_WIDE_JOINS, &geqo_threshold, MOST_SEARCHED},
};

StaticAssertDecl(lengthof(flags) <= QS_MAX_SWITCHED && lengthof(limits) <= QS_MAX_SWITCHED, "QsSettings is too small");

void
qs_plan_by_lesson(QsPlanning *planning, QsLesson lesson)
{
	planning->passive = !(lesson.switches & QS_ESTIMATES);
	planning->switches = lesson.switches & ~QS_ESTIMATES;
	planning->counts.watches = lesson.counts;
}

/*
 * The variables are assigned directly, so that they can be lifted around a function's
 * own planning, whatever levels of settings that has opened.  The caller must lift them.
 */
void
qs_set_switches(QsPlanning *planning)
{
	QsSettings *own = &planning->unswitched;

	Assert(!planning->is_switched);
	for (size_t i = 0; i < lengthof(flags); i++)
	{
		own->flags[i] = *flags[i].variable;
		if (planning->switches & flags[i].bit)
			*flags[i].variable = flags[i].value;
	}
	for (size_t i = 0; i < lengthof(limits); i++)
	{
		own->limits[i] = *limits[i].variable;
		if (planning->switches & limits[i].bit)
			*limits[i].variable = limits[i].value;
	}
	own->random_page_cost = random_page_cost;
	if (planning->switches & QS_CACHED_PAGES)
		random_page_cost = Min(random_page_cost, CACHED_PAGE_COST * seq_page_cost);
	planning->is_switched = true;
}

/* Return whether they were set. */
pg_attribute_hot bool
qs_lift_switches(QsPlanning *planning)
{
	QsSettings *own;

	if (planning == NULL || !planning->is_switched)
		return false;
	own = &planning->unswitched;
	for (size_t i = 0; i < lengthof(flags); i++)
		if (planning->switches & flags[i].bit)
			*flags[i].variable = own->flags[i];
	for (size_t i = 0; i < lengthof(limits); i++)
		if (planning->switches & limits[i].bit)
			*limits[i].variable = own->limits[i];
	if (planning->switches & QS_CACHED_PAGES)
		random_page_cost = own->random_page_cost;
	planning->is_switched = false;
	return true;
}

/* Cost a scan or a join as if its last row came first.  Its paths stay sorted, since that is by total cost. */
pg_attribute_hot void
qs_forbid_early_stop(const QsPlanning *planning, RelOptInfo *rel)
{
	ListCell   *cell;

	if (!(planning->switches & QS_NO_EARLY_STOP) || !planning->is_switched || !rel->consider_startup)
		return;
	foreach(cell, list_concat_copy(rel->pathlist, rel->partial_pathlist))
		((Path *) lfirst(cell))->startup_cost = ((Path *) lfirst(cell))->total_cost;
}
