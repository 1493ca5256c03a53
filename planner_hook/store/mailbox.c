/*
 * mailbox.c
 *	  Leaving work for a database's background worker.
 *
 * Backends never wait for the work.  A database has a worker only while there
 * is some.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/timestamp.h"

#include "store/store.h"

#define MAX_DATABASES 8

/* A worker that has not started by now never will. */
#define START_MILLISECONDS 10000

typedef struct Mailbox
{
	Oid			database;		/* invalid if it is free */
	bool		attended;		/* has its worker started? */
	TimestampTz launched_at;
	bool		sweep;			/* look for stale synopses */
	bool		review;			/* look for statements that wait for the guard's review */
	int			used;
	char		counts[QS_MAILBOX_SIZE];	/* JSON arrays, each with a comma before it */
} Mailbox;

static Mailbox *mailboxes = NULL;	/* NULL unless the library was preloaded */
static LWLock *lock = NULL;
static Mailbox *own_mailbox = NULL; /* in a worker */

Size
qs_mailboxes_size(void)
{
	return MAX_DATABASES * sizeof(Mailbox);
}

void
qs_mailboxes_attach(void)
{
	bool		found;

	mailboxes = ShmemInitStruct("pg_quotsel mailboxes", qs_mailboxes_size(), &found);
	lock = &GetNamedLWLockTranche("pg_quotsel")[QS_MAILBOX_LOCK].lock;
	if (!found)
		memset(mailboxes, 0, qs_mailboxes_size());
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
		.bgw_start_time = BgWorkerStart_ConsistentState,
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

		queued = mailbox != NULL && size < (size_t) (QS_MAILBOX_SIZE - mailbox->used);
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

/* Can a rebuild be left to the worker? */
bool
qs_worker_refreshes(void)
{
	return mailboxes != NULL && qs_auto_refresh && (qs_enabled || qs_is_enabled_by_default());
}

/* Have the worker look for synopses that are due.  This is safe after the point of commit. */
void
qs_request_sweep(void)
{
	Mailbox    *mailbox;

	if (!qs_worker_refreshes())
		return;
	LWLockAcquire(lock, LW_EXCLUSIVE);
	if ((mailbox = open_mailbox()) != NULL)
		mailbox->sweep = true;
	LWLockRelease(lock);
}

/* Have the worker review the statements that wait for it.  This is its only job on a standby. */
void
qs_request_reviews(void)
{
	Mailbox    *mailbox;

	LWLockAcquire(lock, LW_EXCLUSIVE);
	if ((mailbox = open_mailbox()) != NULL)
		mailbox->review = true;
	LWLockRelease(lock);
}

/* Take a mailbox and return its database, unless another worker has come in this one's place. */
Oid
qs_attend_mailbox(int number)
{
	LWLockAcquire(lock, LW_EXCLUSIVE);
	if (OidIsValid(mailboxes[number].database) && !mailboxes[number].attended)
	{
		own_mailbox = &mailboxes[number];
		own_mailbox->attended = true;
	}
	LWLockRelease(lock);
	return own_mailbox != NULL ? own_mailbox->database : InvalidOid;
}

bool
qs_attends_mailbox(void)
{
	return own_mailbox != NULL;
}

void
qs_leave_mailbox(void)
{
	LWLockAcquire(lock, LW_EXCLUSIVE);
	if (own_mailbox != NULL)
		own_mailbox->database = InvalidOid;
	own_mailbox = NULL;
	LWLockRelease(lock);
}

/* Have another worker take this one's place, and look for what it may have left undone. */
void
qs_hand_mailbox_on(void)
{
	LWLockAcquire(lock, LW_EXCLUSIVE);
	if (own_mailbox != NULL && launch_worker(own_mailbox - mailboxes))
	{
		own_mailbox->attended = false;
		own_mailbox->sweep = own_mailbox->review = true;
		own_mailbox->launched_at = GetCurrentTimestamp();
		own_mailbox = NULL;
	}
	LWLockRelease(lock);
}

/* Return the counts as a JSON array or NULL, and note what else was requested. */
char *
qs_collect_mail(bool *sweep, bool *review, bool leave_if_empty)
{
	char	   *counts = palloc(QS_MAILBOX_SIZE + 2);
	int			size;

	LWLockAcquire(lock, LW_EXCLUSIVE);
	size = own_mailbox->used;
	memcpy(counts, own_mailbox->counts, size);
	*sweep |= own_mailbox->sweep;
	*review = own_mailbox->review;
	own_mailbox->used = 0;
	own_mailbox->sweep = own_mailbox->review = false;
	if (size == 0 && !*sweep && !*review && leave_if_empty)
	{
		own_mailbox->database = InvalidOid;
		own_mailbox = NULL;
	}
	LWLockRelease(lock);

	counts[0] = '[';
	strcpy(counts + size, "]");
	return size > 0 ? counts : NULL;
}
