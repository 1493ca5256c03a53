/*
 * worker.c
 *	  The background worker that stores feedback, rebuilds stale synopses, and reviews short statements.
 */
#include "postgres.h"

#include <time.h>

#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/pg_database.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "storage/latch.h"
#include "storage/lock.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "upkeep/upkeep.h"

/* Each batch of counts invalidates the plans on its tables, so let them gather first. */
#define BATCH_MILLISECONDS 500

/* So does each rebuild.  This bounds how often that happens to a small, busy table. */
#define SWEEP_MILLISECONDS 2000

PGDLLEXPORT void qs_worker_main(Datum arg);

static void
on_worker_exit(int code, Datum arg)
{
	qs_leave_mailbox();
}

/* Charge the CPU time used since the last call, and tell whether there is more to be had. */
static bool
has_allowance(void)
{
	static double charged = 0;
	double		used = (double) clock() / CLOCKS_PER_SEC - charged;

	charged += used;
	return qs_spend_background_time(used) > 0;
}

/*
 * Is a statement waiting for the database to have no connections? DROP DATABASE
 * and its like lock it first, in a mode that keeps out new ones, and then wait
 * five seconds for the others to go.
 */
static bool
is_in_the_way(void)
{
	LOCKTAG		tag;

	SET_LOCKTAG_OBJECT(tag, InvalidOid, DatabaseRelationId, MyDatabaseId, 0);
	if (LockAcquire(&tag, RowExclusiveLock, true, true) == LOCKACQUIRE_NOT_AVAIL)
		return true;
	LockRelease(&tag, RowExclusiveLock, true);
	return false;
}

/* Wait at least so long, and until the workers may run again. */
static void
rest(long milliseconds)
{
	do
	{
		if (milliseconds > 0)
			WaitLatch(NULL, WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, milliseconds, PG_WAIT_EXTENSION);
		CHECK_FOR_INTERRUPTS();

		/* Our role's settings may hide those in the file, which a new worker sees before it connects. */
		if (ConfigReloadPending)
			qs_hand_mailbox_on();
		if (ConfigReloadPending || is_in_the_way())
			proc_exit(0);
		milliseconds = BATCH_MILLISECONDS;
	} while (!has_allowance());
}

/* Run one job in a transaction of its own, and return its result in the caller's context. */
static char *
transact(const char *action, Oid relid, const char *observations)
{
	MemoryContext caller = CurrentMemoryContext;
	char	   *result = NULL;

	SetCurrentStatementStartTimestamp();
	StartTransactionCommand();
	PushActiveSnapshot(GetTransactionSnapshot());
	pgstat_report_activity(STATE_RUNNING, action);

	if (qs_extension_exists() && strcmp(action, "review") == 0)
		qs_review_waiting();
	else if (qs_extension_exists() && !RecoveryInProgress() && (result = qs_try_writing(action, relid, observations)) != NULL)
		result = MemoryContextStrdup(caller, result);

	PopActiveSnapshot();
	CommitTransactionCommand();

	/* Autovacuum cleans our tables only if it hears of the rows that we replace. */
	pgstat_report_stat(true);
	pgstat_report_activity(STATE_IDLE, NULL);
	MemoryContextSwitchTo(caller);
	return result;
}

/* Rebuild the synopses that are due.  Return true if a table was busy, and must be tried again. */
static bool
sweep(void)
{
	char	   *due = transact("sweep", InvalidOid, NULL);
	bool		busy = false;
	Oid			relid;

	/* It is a JSON array, so each OID follows a bracket or a comma. */
	while (due != NULL && OidIsValid(relid = (Oid) strtoul(due + 1, &due, 10)))
	{
		char	   *result;

		rest(0);
		if (qs_auto_refresh && (result = transact("renew", relid, NULL)) != NULL)
			busy |= strcmp(result, QS_BUSY) == 0;
	}
	return busy;
}

void
qs_worker_main(Datum arg)
{
	/* A database's owner may have set any of these for it.  Waiting for a standby would hold our locks. */
	static const char *const settings[][2] = {
		{"search_path", "pg_catalog"}, {"lock_timeout", "100ms"}, {"synchronous_commit", "off"},
		{"default_transaction_isolation", "read committed"}, {"default_transaction_read_only", "off"},
	};
	MemoryContext batch = AllocSetContextCreate(TopMemoryContext, "pg_quotsel batch",
												ALLOCSET_DEFAULT_SIZES);
	TimestampTz swept_at = 0;
	bool		must_sweep = false;
	Oid			database;

	pqsignal(SIGTERM, die);
	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	BackgroundWorkerUnblockSignals();
	before_shmem_exit(on_worker_exit, (Datum) 0);
	if (!OidIsValid(database = qs_attend_mailbox(DatumGetInt32(arg))) || !qs_enabled)
		return;

	BackgroundWorkerInitializeConnectionByOid(database, InvalidOid, 0);
	for (size_t i = 0; i < lengthof(settings); i++)
		SetConfigOption(settings[i][0], settings[i][1], PGC_SUSET, PGC_S_OVERRIDE);

	while (qs_attends_mailbox())
	{
		bool		may_sweep;
		bool		must_review;
		char	   *counts;

		MemoryContextReset(batch);
		MemoryContextSwitchTo(batch);
		rest(BATCH_MILLISECONDS);
		may_sweep = TimestampDifferenceExceeds(swept_at, GetCurrentTimestamp(), SWEEP_MILLISECONDS);
		if ((counts = qs_collect_mail(&must_sweep, &must_review, may_sweep)) != NULL)
			transact("feedback", InvalidOid, counts);
		if (must_review)
			transact("review", InvalidOid, NULL);
		if (must_sweep && may_sweep)
		{
			must_sweep = sweep();
			swept_at = GetCurrentTimestamp();
		}
	}
}
