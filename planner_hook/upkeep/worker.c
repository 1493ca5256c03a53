/*
 * worker.c
 *	  The background worker that stores feedback and rebuilds stale synopses.
 *
 * Backends leave counts in a shared buffer and never wait for it.  A database
 * has a worker only while there is work, so none is in DROP DATABASE's way.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/autovacuum.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/latch.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "upkeep/upkeep.h"

#define MAX_DATABASES 8
#define BUFFER_SIZE (128 * 1024)

/* Each batch invalidates the plans on its tables, so let counts gather first. */
#define BATCH_MILLISECONDS 500

/* A worker that has not started by now never will. */
#define START_MILLISECONDS 10000

PGDLLEXPORT void qs_worker_main(Datum arg);

typedef struct Mailbox
{
	Oid			database;		/* invalid if it is free */
	bool		attended;		/* has its worker started? */
	TimestampTz launched_at;
	bool		sweep;			/* look for stale synopses */
	int			used;
	char		counts[BUFFER_SIZE];	/* JSON arrays, each with a comma before it */
} Mailbox;

static Mailbox *mailboxes = NULL;	/* NULL unless the library was preloaded */
static LWLock *lock = NULL;
static bool sweep_wanted = false;

Size
qs_queue_size(void)
{
	return MAX_DATABASES * sizeof(Mailbox);
}

void
qs_queue_attach(void)
{
	bool		found;

	mailboxes = ShmemInitStruct("pg_quotsel mailboxes", qs_queue_size(), &found);
	lock = &GetNamedLWLockTranche("pg_quotsel")->lock;
	if (!found)
		memset(mailboxes, 0, qs_queue_size());
}

static bool
is_abandoned(const Mailbox *mailbox, TimestampTz now)
{
	return !mailbox->attended && TimestampDifferenceExceeds(mailbox->launched_at, now, START_MILLISECONDS);
}

static bool
launch_worker(int number)
{
	BackgroundWorker worker = {
		.bgw_name = "pg_quotsel worker",
		.bgw_type = "pg_quotsel worker",
		.bgw_library_name = "pg_quotsel",
		.bgw_function_name = "qs_worker_main",
		.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION,
		.bgw_start_time = BgWorkerStart_RecoveryFinished,
		.bgw_restart_time = BGW_NEVER_RESTART,
		.bgw_main_arg = Int32GetDatum(number),
	};

	return RegisterDynamicBackgroundWorker(&worker, NULL);
}

/* Return this database's mailbox, with a worker on its way, or NULL.  Hold the lock. */
static Mailbox *
open_mailbox(void)
{
	TimestampTz now = GetCurrentTimestamp();
	int			unused = -1;

	for (int i = 0; i < MAX_DATABASES; i++)
	{
		if (!OidIsValid(mailboxes[i].database) || is_abandoned(&mailboxes[i], now))
			unused = i;
		else if (mailboxes[i].database == MyDatabaseId)
			return &mailboxes[i];
	}
	if (unused < 0 || !launch_worker(unused))
		return NULL;

	memset(&mailboxes[unused], 0, offsetof(Mailbox, counts));
	mailboxes[unused].database = MyDatabaseId;
	mailboxes[unused].launched_at = now;
	return &mailboxes[unused];
}

/* Hand counts to the worker, or drop them rather than wait. */
void
qs_queue_observations(const char *observations)
{
	size_t		size = strlen(observations);
	bool		queued = false;

	if (mailboxes != NULL && LWLockConditionalAcquire(lock, LW_EXCLUSIVE))
	{
		Mailbox    *mailbox = open_mailbox();

		queued = mailbox != NULL && size < (size_t) (BUFFER_SIZE - mailbox->used);
		if (queued)
		{
			mailbox->counts[mailbox->used] = ',';
			memcpy(mailbox->counts + mailbox->used + 1, observations, size);
			mailbox->used += size + 1;
		}
		LWLockRelease(lock);
	}
	qs_count(queued ? QS_FEEDBACK_QUEUED : QS_FEEDBACK_DROPPED, 1);
}

void
qs_sweep_after_commit(void)
{
	sweep_wanted = true;
}

static void
on_transaction_event(XactEvent event, void *arg)
{
	/* ANALYZE has no hook, but it is nearly all that autovacuum needs an XID for. */
	if (event == XACT_EVENT_PRE_COMMIT && qs_in_autovacuum() && OidIsValid(MyDatabaseId) &&
		TransactionIdIsValid(GetTopTransactionIdIfAny()) && qs_extension_exists())
		sweep_wanted = true;

	if (event == XACT_EVENT_COMMIT && sweep_wanted && qs_auto_refresh)
	{
		Mailbox    *mailbox;

		LWLockAcquire(lock, LW_EXCLUSIVE);
		if ((mailbox = open_mailbox()) != NULL)
			mailbox->sweep = true;
		LWLockRelease(lock);
	}
	if (event == XACT_EVENT_COMMIT || event == XACT_EVENT_ABORT || event == XACT_EVENT_PREPARE)
		sweep_wanted = false;
}

void
qs_worker_init(void)
{
	RegisterXactCallback(on_transaction_event, NULL);
}

/* The rest runs in the worker. */

static Mailbox *own_mailbox = NULL;

/* Hold the lock. */
static void
free_mailbox(void)
{
	if (own_mailbox != NULL)
		own_mailbox->database = InvalidOid;
	own_mailbox = NULL;
}

static void
on_worker_exit(int code, Datum arg)
{
	LWLockAcquire(lock, LW_EXCLUSIVE);
	free_mailbox();
	LWLockRelease(lock);
}

/* Run one errand in a transaction of its own, and return its result in the caller's context. */
static char *
transact(const char *action, Oid relid, const char *observations)
{
	MemoryContext caller = CurrentMemoryContext;
	char	   *result = NULL;

	SetCurrentStatementStartTimestamp();
	StartTransactionCommand();
	PushActiveSnapshot(GetTransactionSnapshot());
	pgstat_report_activity(STATE_RUNNING, action);

	if (qs_extension_exists() && (result = qs_try_writing(action, relid, observations)) != NULL)
		result = MemoryContextStrdup(caller, result);

	PopActiveSnapshot();
	CommitTransactionCommand();
	pgstat_report_activity(STATE_IDLE, NULL);
	MemoryContextSwitchTo(caller);
	return result;
}

static void
sweep(void)
{
	char	   *due = transact("sweep", InvalidOid, NULL);
	Oid			relid;

	/* It is a JSON array, so each OID follows a bracket or a comma. */
	while (due != NULL && OidIsValid(relid = (Oid) strtoul(due + 1, &due, 10)))
		transact("refresh", relid, NULL);
}

/* Do what is in the mailbox.  If that is nothing, free it and return false. */
static bool
empty_mailbox(void)
{
	char	   *counts = palloc(BUFFER_SIZE + 2);
	bool		must_sweep;
	int			size;

	LWLockAcquire(lock, LW_EXCLUSIVE);
	size = own_mailbox->used;
	must_sweep = own_mailbox->sweep;
	memcpy(counts, own_mailbox->counts, size);
	own_mailbox->used = 0;
	own_mailbox->sweep = false;
	if (size == 0 && !must_sweep)
		free_mailbox();
	LWLockRelease(lock);

	if (size > 0)
	{
		counts[0] = '[';
		strcpy(counts + size, "]");
		transact("feedback", InvalidOid, counts);
	}
	if (must_sweep)
		sweep();
	return own_mailbox != NULL;
}

void
qs_worker_main(Datum arg)
{
	/* A database's owner may have set any of these for it. */
	static const char *const settings[][2] = {
		{"search_path", "pg_catalog"}, {"lock_timeout", "100ms"},
		{"default_transaction_isolation", "read committed"}, {"default_transaction_read_only", "off"},
	};
	Mailbox    *mailbox = &mailboxes[DatumGetInt32(arg)];
	MemoryContext batch = AllocSetContextCreate(TopMemoryContext, "pg_quotsel batch",
												ALLOCSET_DEFAULT_SIZES);

	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();
	before_shmem_exit(on_worker_exit, (Datum) 0);

	/* If this one was given up on, another may have come in its place. */
	LWLockAcquire(lock, LW_EXCLUSIVE);
	if (OidIsValid(mailbox->database) && !mailbox->attended)
	{
		mailbox->attended = true;
		own_mailbox = mailbox;
	}
	LWLockRelease(lock);
	if (own_mailbox == NULL)
		return;

	BackgroundWorkerInitializeConnectionByOid(mailbox->database, InvalidOid, 0);
	for (size_t i = 0; i < lengthof(settings); i++)
		SetConfigOption(settings[i][0], settings[i][1], PGC_SUSET, PGC_S_OVERRIDE);

	MemoryContextSwitchTo(batch);
	do
	{
		MemoryContextReset(batch);
		WaitLatch(NULL, WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, BATCH_MILLISECONDS, PG_WAIT_EXTENSION);
		CHECK_FOR_INTERRUPTS();
	} while (empty_mailbox());
}
