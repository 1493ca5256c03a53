/*
 * guard.c
 *	  Running work so that neither its errors nor its privileges reach the caller.
 */
#include "postgres.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/resowner.h"

#include "base/base.h"

static bool last_was_limit = false;

/* Does this error ask the whole statement to stop? */
static bool
is_cancellation(const ErrorData *error)
{
	/*
	 * On a standby, class 40 is a conflict with recovery that came before the
	 * subtransaction began.  One that comes during it ends the connection.
	 */
	return error->sqlerrcode == ERRCODE_QUERY_CANCELED ||
		(ERRCODE_TO_CATEGORY(error->sqlerrcode) == ERRCODE_TRANSACTION_ROLLBACK &&
		 RecoveryInProgress());
}

/*
 * Run work in a subtransaction, in the caller's memory context.  Return its
 * error message, or NULL if it succeeded.  A cancellation is thrown on.
 */
char *
qs_guard(QsWork work, void *arg)
{
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(memory);

	PG_TRY();
	{
		work(arg);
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
	if (is_cancellation(error))
		ReThrowError(error);
	return error->message != NULL ? error->message : pstrdup("unknown error");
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
