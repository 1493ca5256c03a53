/*
 * confine.c
 *	  Running users' functions where their query did not ask for it.
 *
 * They see rows that the query may never touch, so nothing that they say may
 * get out.  They may not write either, and are stopped when their time is up.
 */
#include "postgres.h"

#include <signal.h>
#include <sys/resource.h>

#include "access/xact.h"
#include "miscadmin.h"
#include "storage/latch.h"
#include "utils/guc.h"
#include "utils/resowner.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "base/base.h"

/* A function may catch the cancel, so it is repeated. */
#define REPEAT_MILLISECONDS 5

static int	usual_log_level;
static emit_log_hook_type usual_log_hook;
static struct sigaction usual_cancel;

static bool confining = false;
static bool hooked = false;
static double allowed_cpu;		/* the process's milliseconds by which the work must end */
static long sleeps_before;
static TimestampTz deadline;
static volatile sig_atomic_t time_is_up;
static volatile sig_atomic_t really_cancelled;

static void
report_only_errors(ErrorData *report)
{
	if (confining && report->elevel < ERROR)
		report->output_to_server = report->output_to_client = false;
	else if (usual_log_hook != NULL)
		usual_log_hook(report);
}

/* Return the process's CPU time.  These are bare system calls, which a signal handler may make. */
static double
cpu_milliseconds(long *sleeps)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	*sleeps = usage.ru_nvcsw;
	return (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) * 1e3 + (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e3;
}

static void
on_time_up(void)
{
	long		sleeps;

	/* Waiting for a core is not the work's doing, and a busy machine should not change plans. */
	if (cpu_milliseconds(&sleeps) < allowed_cpu && sleeps == sleeps_before && GetCurrentTimestamp() < deadline)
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

	log_min_messages = usual_log_level;

	/* A library that was loaded meanwhile calls on our hook, which must then let all pass. */
	confining = false;
	if (emit_log_hook == report_only_errors)
	{
		emit_log_hook = usual_log_hook;
		hooked = false;
	}
}

static TimestampTz
in_milliseconds(double milliseconds)
{
	return GetCurrentTimestamp() + (int64) (Min(Max(milliseconds, 0), PG_INT32_MAX) * 1000);
}

/*
 * Run work silently and read-only, and raise an error once it has taken its
 * allowance of milliseconds, or the limit has passed on the wall clock.  It may
 * keep only memory, and this must not nest.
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

	Assert(!confining);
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

	/* No setting keeps INFO from the client, but the hook sees whatever is bound for the log. */
	usual_log_level = log_min_messages;
	log_min_messages = DEBUG5;
	if (!hooked)
	{
		usual_log_hook = emit_log_hook;
		emit_log_hook = report_only_errors;
	}
	XactReadOnly = confining = hooked = true;

	PG_TRY();
	{
		allowed_cpu = cpu_milliseconds(&sleeps_before) + allowance;
		deadline = in_milliseconds(limit);
		enable_timeout_every(timer, Min(in_milliseconds(allowance), deadline), REPEAT_MILLISECONDS);
		work(arg);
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
	if (error->sqlerrcode != ERRCODE_QUERY_CANCELED || really_cancelled)
		ReThrowError(error);
	ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("a function took too long")));
}
