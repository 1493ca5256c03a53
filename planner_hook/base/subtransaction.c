/*
 * subtransaction.c
 *	  Running work so that neither its errors nor its privileges reach the caller.
 */
#include "postgres.h"

#include <signal.h>
#include <unistd.h>

#include "access/xact.h"
#include "access/xlog.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "storage/latch.h"
#include "storage/proc.h"
#include "utils/guc.h"
#include "utils/resowner.h"

#include "base/base.h"

static bool last_was_limit = false;

static struct sigaction usual_handler;
static bool deferring = false;
static volatile sig_atomic_t was_deferred;

/* If we wait for a lock, recovery may hold it and be waiting for us.  Parallel workers use this signal too. */
static void
defer_signal(int number)
{
	int			saved_errno = errno;

	if (MyProc->waitLock != NULL || IsInParallelMode())
		usual_handler.sa_handler(number);
	else
		was_deferred = true;
	SetLatch(MyLatch);
	errno = saved_errno;
}

/*
 * A conflict with recovery cancels a query, but ends the connection if it finds
 * a subtransaction.  So on a standby its signal waits until ours is over.  The
 * reasons for the signal stay in shared memory meanwhile.  Blocking it would not
 * do, since aborting a subtransaction unblocks every signal.
 */
static bool
begin_deferring(void)
{
	struct sigaction deferred;

	if (deferring || !RecoveryInProgress())
		return false;
	sigaction(SIGUSR1, NULL, &usual_handler);
	deferred = usual_handler;
	deferred.sa_handler = defer_signal;
	was_deferred = false;
	sigaction(SIGUSR1, &deferred, NULL);
	return deferring = true;
}

static void
end_deferring(void)
{
	sigaction(SIGUSR1, &usual_handler, NULL);
	deferring = false;
	if (was_deferred)
		kill(MyProcPid, SIGUSR1);
}

/* Does this error ask the whole statement to stop?  On a standby, class 40 is a conflict with recovery. */
bool
qs_is_cancellation(const ErrorData *error)
{
	return error->sqlerrcode == ERRCODE_QUERY_CANCELED ||
		(ERRCODE_TO_CATEGORY(error->sqlerrcode) == ERRCODE_TRANSACTION_ROLLBACK &&
		 RecoveryInProgress());
}

/* An elog() or a Python exception is a fault of ours, which falling back must not hide. */
static void
log_if_internal(const ErrorData *error)
{
	static uint32 last_logged = 0;
	uint32		hash = string_hash(error->message, strlen(error->message) + 1);

	if (hash == last_logged ||
		(error->sqlerrcode != ERRCODE_INTERNAL_ERROR && error->sqlerrcode != ERRCODE_EXTERNAL_ROUTINE_EXCEPTION))
		return;
	last_logged = hash;
	ereport(LOG_SERVER_ONLY, (errmsg_internal(QS_INTERNAL_ERROR, error->message)));
}

static char *
run_in_subtransaction(QsWork work, void *arg, bool undo)
{
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(memory);

	PG_TRY();
	{
		work(arg);
		if (undo)
			RollbackAndReleaseCurrentSubTransaction();
		else
			ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();

	MemoryContextSwitchTo(memory);
	CurrentResourceOwner = owner;

	if (error == NULL)
		return NULL;
	last_was_limit = error->sqlerrcode == ERRCODE_PROGRAM_LIMIT_EXCEEDED;
	if (qs_is_cancellation(error))
		ReThrowError(error);
	if (error->message == NULL)
		error->message = pstrdup("unknown error");
	log_if_internal(error);
	return error->message;
}

static char *
run_deferring(QsWork work, void *arg, bool undo)
{
	char	   *volatile error = NULL;

	if (!begin_deferring())
		return run_in_subtransaction(work, arg, undo);
	PG_TRY();
	{
		/* A conflict that has already come must be met outside it. */
		CHECK_FOR_INTERRUPTS();
		error = run_in_subtransaction(work, arg, undo);
	}
	PG_FINALLY();
	{
		end_deferring();
	}
	PG_END_TRY();
	return error;
}

/*
 * Run work in a subtransaction, in the caller's memory context.  Return its
 * error message, or NULL if it succeeded.  A cancellation is thrown on.
 */
char *
qs_catch(QsWork work, void *arg)
{
	return run_deferring(work, arg, false);
}

/* Likewise, but give up its locks and settings even if it succeeds. */
char *
qs_catch_and_undo(QsWork work, void *arg)
{
	return run_deferring(work, arg, true);
}

/* Return the outcome of the last work that failed.  Our own time limits are errors too. */
QsEvent
qs_failure(void)
{
	return last_was_limit ? QS_OUT_OF_TIME : QS_FAILED;
}

/*
 * Act as another user, under the restrictions that ANALYZE has, until
 * qs_resume() or the abort of the (sub)transaction.
 */
QsIdentity
qs_become(Oid user, int more_flags)
{
	QsIdentity	before;

	GetUserIdAndSecContext(&before.user, &before.security_context);
	SetUserIdAndSecContext(user, before.security_context | SECURITY_LOCAL_USERID_CHANGE |
						   SECURITY_RESTRICTED_OPERATION | more_flags);
	before.guc_level = NewGUCNestLevel();
	return before;
}

void
qs_resume(QsIdentity before)
{
	AtEOXact_GUC(false, before.guc_level);
	SetUserIdAndSecContext(before.user, before.security_context);
}
