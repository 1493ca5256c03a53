/*
 * review.c
 *	  Showing Python what has been recorded of a statement, and keeping its verdict.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "guard/guard.h"

/* A process that dies with a claim, or a worker that never comes, holds a statement up for this long. */
#define PATIENCE_MS 10000

#define REQUEST_BYTES (sizeof(QsStatement) - offsetof(QsStatement, calls))

typedef struct Review
{
	QsEntry    *entry;
	const QsStatementKey *key;
	QsVerdict	verdict;
	QsCourse	course;
} Review;

/* Become the one process that may try or review a statement, for about so long. */
bool
qs_claim_entry(QsEntry *entry, const QsStatementKey *key, double milliseconds)
{
	TimestampTz now = GetCurrentTimestamp();
	bool		is_free;

	if (!qs_lock_entry(entry, key))
		return false;
	if ((is_free = entry->claimed_until <= now))
		entry->claimed_until = TimestampTzPlusMilliseconds(now, (int64) milliseconds + PATIENCE_MS);
	qs_unlock_entry(entry);
	return is_free;
}

void
qs_release_entry(QsEntry *entry, const QsStatementKey *key)
{
	if (!qs_lock_entry(entry, key))
		return;
	entry->claimed_until = 0;
	qs_unlock_entry(entry);
}

/*
 * Run work that should take about so long, and keep its time from counting toward
 * statement_timeout and its like.  They still end it if it runs far over.
 */
void
qs_off_the_clock(QsWork work, void *arg, double milliseconds)
{
	static const TimeoutId timeouts[] = {QS_CALL_TIMEOUTS};
	TimestampTz ends_at[lengthof(timeouts)];
	TimestampTz start = GetCurrentTimestamp();

	for (size_t i = 0; i < lengthof(timeouts); i++)
	{
		ends_at[i] = get_timeout_active(timeouts[i]) ? get_timeout_finish_time(timeouts[i]) : 0;
		if (ends_at[i] == 0)
			continue;
		disable_timeout(timeouts[i], true);

		/* It may have gone off just now. */
		if (get_timeout_indicator(timeouts[i], false))
			ends_at[i] = 0;
		else
			enable_timeout_at(timeouts[i], TimestampTzPlusMilliseconds(ends_at[i], (int64) milliseconds + PATIENCE_MS));
	}
	PG_TRY();
	{
		work(arg);
	}
	PG_FINALLY();
	{
		for (size_t i = 0; i < lengthof(timeouts); i++)
			if (ends_at[i] != 0 && get_timeout_active(timeouts[i]))
				enable_timeout_at(timeouts[i], ends_at[i] + GetCurrentTimestamp() - start);
	}
	PG_END_TRY();
}

static void
ask_python(void *arg)
{
	Review	   *review = arg;
	QsEntry    *entry = review->entry;
	bytea	   *request = palloc(VARHDRSZ + REQUEST_BYTES + sizeof(entry->comparisons));
	char	   *next = VARDATA(request);
	int			ncomparisons;
	bytea	   *reply;

	if (!qs_lock_entry(entry, review->key))
		return;
	ncomparisons = entry->ncomparisons;
	entry->needs_review = false;
	memcpy(next, (char *) &entry->statement + offsetof(QsStatement, calls), REQUEST_BYTES);
	memcpy(next += REQUEST_BYTES, entry->comparisons, sizeof(entry->comparisons));
	entry->ncomparisons = 0;
	qs_unlock_entry(entry);

	SET_VARSIZE(request, next + ncomparisons * sizeof(QsComparison) - (char *) request);
	reply = qs_python_review(request);
	if (reply == NULL || VARSIZE(reply) != VARHDRSZ + sizeof(QsVerdict) + sizeof(QsCourse))
		elog(ERROR, "the guard's reply is malformed");
	memcpy(&review->verdict, VARDATA(reply), sizeof(QsVerdict));
	memcpy(&review->course, VARDATA(reply) + sizeof(QsVerdict), sizeof(QsCourse));
	review->verdict.reason[QS_REASON_BYTES - 1] = review->course.summary[QS_SUMMARY_BYTES - 1] = '\0';
	if (review->verdict.planner != QS_QUOTSEL && review->verdict.planner != QS_POSTGRES)
		elog(ERROR, "the guard's reply is malformed");
	pfree(request);
	pfree(reply);
}

static void
review_claimed(QsEntry *entry, const QsStatementKey *key)
{
	Review		review = {entry, key};
	QsStopwatch watch = qs_start_stopwatch();
	bool		failed = qs_catch(ask_python, &review) != NULL;
	double		spent = qs_read_stopwatch(watch);
	TimestampTz now = GetCurrentTimestamp();
	QsStatement *statement = &entry->statement;
	QsPlanner	before;
	bool		has_new_lesson;
	bool		wants_watch;
	bool		is_family;
	uint64		queryid;

	if (!qs_lock_entry(entry, key))
		return;
	before = statement->verdict.planner;
	is_family = qs_is_family(statement);
	queryid = is_family ? entry->last_member : key->queryid;
	if (failed)
	{
		/* The verdict stands, and is not looked at again until the statement has taken as long again. */
		review.verdict = statement->verdict;
		review.course = statement->course;
		review.course.candidates[0].cutoff = review.course.candidates[1].cutoff = 0;
		review.course.review_at_ms = review.course.retest_at_ms = 2 * qs_spent_ms(&statement->calls) + spent / QS_TRIAL_SHARE;
		review.verdict.try_at_ms = review.verdict.try_changed_at_ms = review.verdict.review_at_ms =
			2 * qs_total_ms(&statement->calls) + spent / QS_TRIAL_SHARE;
	}
	if (statement->is_unlearnt)
		review.course = qs_ended_course();
	has_new_lesson = strcmp(statement->course.summary, review.course.summary) != 0 || statement->course.counts != review.course.counts;
	wants_watch = review.course.watch_until > statement->course.watch_until;
	statement->calls.failures *= !has_new_lesson;
	statement->verdict = review.verdict;
	statement->course = review.course;
	if (review.verdict.planner != before || has_new_lesson)
		statement->decided_at = now;

	/* The worker has its own budget. */
	if (MyBackendType != B_BG_WORKER)
		statement->calls.trial_ms += spent;

	/* A loan is for the next trial, and Python could not know what its own review would take. */
	if (!failed && statement->verdict.advance_ms > 0)
		statement->verdict.advance_ms += spent;
	entry->worker_asked_at = 0;
	qs_unlock_entry(entry);

	/* A prepared statement then gets custom plans, so that its counts are for known values. */
	if (review.verdict.planner != before || has_new_lesson || wants_watch)
		qs_drop_decided_plans(*key, is_family);
	if (has_new_lesson)
		ereport(LOG_SERVER_ONLY,
				(errmsg("pg_quotsel plans the statement with queryid " INT64_FORMAT " %s%s", (int64) queryid,
						review.course.is_kept ? "by what it has learnt " : "without what it had learnt", review.course.summary),
				 errhidestmt(true), errhidecontext(true)));
	if (review.verdict.planner == before)
		return;
	ereport(review.verdict.is_loss ? LOG_SERVER_ONLY : DEBUG1,
			(errmsg("pg_quotsel %s the statement with queryid " INT64_FORMAT " %s PostgreSQL: %s",
					before == QS_QUOTSEL ? "hands" : "takes", (int64) queryid,
					before == QS_QUOTSEL ? "back to" : "over from", review.verdict.reason),
			 errhidestmt(true), errhidecontext(true)));
}

static void
claim_and_review(void *arg)
{
	Review	   *review = arg;

	if (!qs_claim_entry(review->entry, review->key, 0))
		return;
	PG_TRY();
	{
		review_claimed(review->entry, review->key);
	}
	PG_FINALLY();
	{
		qs_release_entry(review->entry, review->key);
	}
	PG_END_TRY();
}

/* Review a statement that waits for it, or leave that to the worker if there is no time to start Python. */
void
qs_review_if_needed(QsEntry *entry, const QsStatementKey *key, double spare_ms)
{
	TimestampTz now;

	if (!entry->needs_review || !qs_may_take_part() || qs_is_trying())
		return;
	if (Max(spare_ms, 0) >= qs_python_start_time())
	{
		qs_off_the_clock(claim_and_review, &(Review) {entry, key}, 0);
		return;
	}
	now = GetCurrentStatementStartTimestamp();
	if (TimestampDifferenceExceeds(entry->worker_asked_at, now, PATIENCE_MS) && qs_lock_entry(entry, key))
	{
		entry->worker_asked_at = now;
		qs_unlock_entry(entry);
		qs_request_reviews();
	}
}

static void
review_if_waiting(const QsStatement *statement, const char *text, void *arg)
{
	QsEntry    *entry = statement->key.database == MyDatabaseId ? qs_find_entry(&statement->key) : NULL;

	CHECK_FOR_INTERRUPTS();
	if (entry != NULL && entry->needs_review)
		claim_and_review(&(Review) {entry, &statement->key});
}

/* The worker's part. */
void
qs_review_waiting(void)
{
	qs_visit_entries(review_if_waiting, NULL);
}
