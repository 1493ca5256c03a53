/*
 * course.c
 *	  Following a statement's course: which calls its lesson plans, and which are watched.
 */
#include "postgres.h"

#include "access/xact.h"
#include "common/pg_prng.h"
#include "utils/float.h"

#include "guard/guard.h"

/* A statement that has run fewer times may never run again. */
#define LEAST_CALLS 3

QsCourse
qs_first_course(void)
{
	return (QsCourse) {.review_at_ms = QS_HEAVY_MS};
}

QsCourse
qs_ended_course(void)
{
	return (QsCourse) {.review_at_ms = get_float8_infinity()};
}

/* Counts that a lesson relies on are renewed halfway through their lifetime.  This takes no lock. */
pg_attribute_hot bool
qs_is_watch_due(const QsStatement *statement)
{
	const QsCourse *course = &statement->course;

	return qs_auto_learn &&
		((course->watch_until > 0 && course->watch_until > statement->watch.number) ||
		 (course->is_kept && course->counts > 0 &&
		  GetCurrentStatementStartTimestamp() - statement->watch.seen_at > qs_fact_lifetime * USECS_PER_SEC / 2));
}

pg_attribute_hot bool
qs_is_course_due(const QsStatement *statement)
{
	return qs_spent_ms(&statement->calls) >= statement->course.review_at_ms && qs_auto_learn &&
		qs_total_calls(&statement->calls) >= LEAST_CALLS;
}

/* Find out whether the lesson is for this call, and whether to watch it. */
pg_attribute_hot void
qs_consult_course(QsLookup *lookup, Query *query)
{
	QsEntry    *entry = lookup->entries.deciding;
	const QsCourse *course = &entry->statement.course;
	uint32		values;

	if (lookup->chosen || !qs_auto_learn || !(course->is_kept || qs_is_watch_due(&entry->statement)))
		return;
	values = qs_hash_values(query, lookup->parameters, &lookup->has_settings);
	if (!qs_lock_entry(entry, &lookup->entries.deciding_key))
		return;
	lookup->counts = (QsCounts) {entry->statement.counts_key, values};
	lookup->watching = qs_is_watch_due(&entry->statement);
	lookup->has_lesson = qs_has_lesson(&entry->statement);
	lookup->lesson = (QsLesson) {course->switches, course->counts};
	for (int i = 0; i < QS_PROVEN_VALUES && lookup->has_lesson; i++)
		lookup->is_learnt |= course->is_general || course->values[i] == values;
	qs_unlock_entry(entry);
}

/* Set a planning up as the guard has decided. */
pg_attribute_hot void
qs_plan_as_decided(QsPlanning *planning, const QsLookup *lookup)
{
	planning->counts = lookup->counts;
	qs_plan_by_lesson(planning, lookup->is_learnt ? lookup->lesson : qs_lesson_of_planner(lookup->planner));
	planning->skips_cheap = OidIsValid(lookup->choices) && !lookup->chosen && (lookup->is_learnt || lookup->planner == QS_QUOTSEL);
}

/* Keep what a watched call showed, unless another has done so first.  This is safe while a cancel is handled. */
void
qs_record_watch(QsCall *call, bool cancelled)
{
	QsEntry    *entry = call->entries.deciding;
	QsWatch		watch;

	if (!qs_is_watch_due(&entry->statement))
		return;
	watch = qs_end_watch(call->watcher, entry->statement.watch.number + 1, cancelled);
	watch.compiling = call->jit_ms / Max(call->run_ms, 1e-6);
	watch.planning_ms = call->planning_ms;
	watch.run_ms = call->run_ms;
	if (!qs_lock_entry(entry, &call->entries.deciding_key))
		return;
	watch.number = Max(watch.number, entry->statement.watch.number);
	entry->statement.watch = watch;
	entry->needs_review |= watch.number >= entry->statement.course.watch_until;
	qs_unlock_entry(entry);
}

/* Return the mean time of the calls that the present lesson has planned, or 0. */
double
qs_after_ms(const QsStatement *statement)
{
	const QsTotals *learnt = &statement->calls.totals[QS_LEARNT_CALLS];
	int64		calls = learnt->calls - statement->course.began_at_call;

	return statement->course.is_kept && calls > 0 ? (learnt->ms - statement->course.began_at_ms) / calls : 0;
}

/* Drop a statement's lesson, and learn no other. */
void
qs_end_course(QsStatementKey own_key)
{
	QsEntries	entries = {.own_key = own_key};
	QsStatement *statement;
	uint64		key = pg_prng_uint64(&pg_global_prng_state) | 1;

	qs_find_entries(&entries);
	if (entries.deciding == NULL || !qs_lock_entry(entries.deciding, &entries.deciding_key))
		return;
	statement = &entries.deciding->statement;
	statement->is_unlearnt = true;
	statement->counts_key = key;
	statement->course = qs_ended_course();
	qs_unlock_entry(entries.deciding);
	qs_drop_decided_plans(entries.deciding_key, entries.deciding != entries.own);
}
