/*
 * confine.c
 *	  Running users' functions where their query did not ask for it.
 *
 * They see rows that the query may never touch, so nothing that they say may
 * get out.  They may not write either, and are stopped when their time is up.
 */
#include "postgres.h"

#include <signal.h>

#include "access/xact.h"
#include "miscadmin.h"
#include "storage/latch.h"
#include "utils/resowner.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "base/base.h"

/* A function may catch the cancel, so it is repeated. */
#define REPEAT_MILLISECONDS 1

/* When the timer first goes off, the CPU's clock is always a little behind. */
#define NEARLY 0.9

static struct sigaction usual_cancel;

static bool confining = false;
static QsStopwatch stopwatch;
static double allowed;			/* its milliseconds by which the work must end */
static TimestampTz deadline;
static volatile sig_atomic_t time_is_up;
static volatile sig_atomic_t really_cancelled;

static void
on_time_up(void)
{
	/* A busy machine should not change plans. */
	if (qs_read_stopwatch(stopwatch) < NEARLY * allowed && GetCurrentTimestamp() < deadline)
		return;
	time_is_up = QueryCancelPending = InterruptPending = true;
	SetLatch(MyLatch);
}

/* A client's cancel, statement_timeout and lock_timeout all arrive as SIGINT. */
static void
on_cancel(int number)
{
	really_cancelled = true;
	if (usual_cancel.sa_handler != SIG_IGN && usual_cancel.sa_handler != SIG_DFL)
		usual_cancel.sa_handler(number);
}

static void
release(TimeoutId timer)
{
	disable_timeout(timer, false);

	/* Withdraw our cancel while a real one would still be noticed, and then put that back. */
	if (time_is_up)
		QueryCancelPending = false;
	sigaction(SIGINT, &usual_cancel, NULL);
	if (time_is_up && really_cancelled)
		QueryCancelPending = InterruptPending = true;
	confining = false;
}

static TimestampTz
in_milliseconds(double milliseconds)
{
	return GetCurrentTimestamp() + (int64) (Min(Max(milliseconds, 0), PG_INT32_MAX) * 1000);
}

pg_attribute_hot bool
qs_is_confining(void)
{
	return confining;
}

/*
 * Run work silently and read-only, and raise an error once it has taken its
 * allowance of milliseconds, or the limit has passed on the wall clock.  It may
 * keep only memory.  The error has no text of the work's, which could show a value.
 *
 * The only way to stop a running function is the flag that cancels a query.  A
 * real cancel sets the same flag, so its signal is watched meanwhile, and ours
 * is turned into an ordinary error only if none came.
 */
void
qs_confine(QsWork work, void *arg, double allowance, double limit, bool *timed_out)
{
	static TimeoutId timer = MAX_TIMEOUTS;
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData  *volatile error = NULL;
	struct sigaction watchful;

	/* There is one timer and one saved handler, so this cannot nest. */
	if (confining)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("pg_quotsel is already running a function for an estimate")));
	if (timer == MAX_TIMEOUTS)
		timer = RegisterTimeout(USER_TIMEOUT, on_time_up);

	/* Rolling this back undoes whatever a function sets or sends, and restores XactReadOnly. */
	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(memory);

	time_is_up = really_cancelled = false;
	sigaction(SIGINT, NULL, &usual_cancel);
	watchful = usual_cancel;
	watchful.sa_handler = on_cancel;
	sigaction(SIGINT, &watchful, NULL);
	if (QueryCancelPending)
		really_cancelled = true;

	XactReadOnly = confining = true;

	PG_TRY();
	{
		stopwatch = qs_start_stopwatch();
		allowed = allowance;
		deadline = in_milliseconds(limit);
		enable_timeout_every(timer, Min(in_milliseconds(allowance), deadline), REPEAT_MILLISECONDS);
		qs_silently(work, arg);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		error = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();

	release(timer);
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(memory);
	CurrentResourceOwner = owner;
	if (error == NULL)
		return;

	*timed_out = time_is_up;
	if (error->sqlerrcode == ERRCODE_QUERY_CANCELED && !really_cancelled)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("a function took too long")));

	/* The server's own words for a cancel, a recovery conflict or a fault are kept.  A function can raise these codes too. */
	if ((qs_is_cancellation(error) || error->sqlerrcode == ERRCODE_INTERNAL_ERROR) &&
		strcmp(error->domain, PG_TEXTDOMAIN("postgres")) == 0)
		ereport(ERROR, (errcode(error->sqlerrcode), errmsg_internal("%s", error->message)));
	if (really_cancelled && error->sqlerrcode == ERRCODE_QUERY_CANCELED)
		ereport(ERROR, (errcode(ERRCODE_QUERY_CANCELED), errmsg("canceling statement due to user request")));
	ereport(ERROR,
			(errcode(error->sqlerrcode == ERRCODE_PROGRAM_LIMIT_EXCEEDED ? error->sqlerrcode : ERRCODE_DATA_EXCEPTION),
			 errmsg("a function raised an error with SQLSTATE %s", unpack_sql_state(error->sqlerrcode))));
}
