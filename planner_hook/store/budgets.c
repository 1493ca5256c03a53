/*
 * budgets.c
 *	  The CPU time and the WAL that all the workers together may use.
 */
#include "postgres.h"

#include <math.h>

#include "access/xlog.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/timestamp.h"

#include "store/store.h"

/*
 * Unused time is saved up, so that a change after a quiet spell is seen at
 * once.  It accrues more slowly than quotsel.background_share, so that any two
 * minutes stay within that, savings included.
 */
#define SAVED_SECONDS 30
#define ACCRUAL 0.6

/* The server's WAL counts for less with age, by a factor of e in this time. */
#define WAL_SECONDS 120

/*
 * Besides the new synopsis, the old one's pages may be logged whole as it is deleted
 * and again as it is vacuumed.  Those three parts then look like the server's own
 * WAL, so twice that keeps our share under a half.
 */
#define WAL_PER_BYTE 6

typedef struct Budgets
{
	double		seconds;		/* of CPU time; negative after a long job */
	TimestampTz seconds_at;
	double		wal;			/* bytes */
	TimestampTz wal_at;
	XLogRecPtr	wal_position;	/* invalid until the first worker has started */
} Budgets;

static Budgets *budgets = NULL; /* NULL unless the library was preloaded */
static LWLock *lock = NULL;

Size
qs_budgets_size(void)
{
	return sizeof(Budgets);
}

void
qs_budgets_attach(void)
{
	bool		found;

	budgets = ShmemInitStruct("pg_quotsel budgets", sizeof(Budgets), &found);
	lock = &GetNamedLWLockTranche("pg_quotsel")[QS_BUDGET_LOCK].lock;
	if (!found)
		memset(budgets, 0, sizeof(Budgets));
}

static double
seconds_between(TimestampTz then, TimestampTz now)
{
	return (double) Max(now - then, 1) / USECS_PER_SEC;
}

/* New WAL is taken to have come evenly since the last call: the integral of exp(-age) over that time. */
static void
accrue_wal(TimestampTz now)
{
	XLogRecPtr	position = GetXLogInsertRecPtr();
	double		age = seconds_between(budgets->wal_at, now) / WAL_SECONDS;

	if (!XLogRecPtrIsInvalid(budgets->wal_position))
		budgets->wal = budgets->wal * exp(-age) - (double) (position - budgets->wal_position) * expm1(-age) / age;
	budgets->wal_position = position;
	budgets->wal_at = now;
}

/* Take CPU time from the allowance of all the workers, and return what is left. */
double
qs_spend_background_time(double seconds)
{
	TimestampTz now = GetCurrentTimestamp();
	double		left;

	LWLockAcquire(lock, LW_EXCLUSIVE);
	left = Min(budgets->seconds + seconds_between(budgets->seconds_at, now) * ACCRUAL * qs_background_share,
			   SAVED_SECONDS * qs_background_share) - seconds;
	budgets->seconds = left;
	budgets->seconds_at = now;
	accrue_wal(now);
	LWLockRelease(lock);

	qs_count(QS_BACKGROUND_MICROSECONDS, (uint64) (seconds * USECS_PER_SEC));
	return left;
}

/* Take the WAL for a synopsis of this size, if the server has lately written enough of its own. */
bool
qs_spend_wal(double bytes)
{
	bool		affordable;

	if (budgets == NULL)
		return false;
	LWLockAcquire(lock, LW_EXCLUSIVE);
	accrue_wal(GetCurrentTimestamp());
	affordable = budgets->wal >= WAL_PER_BYTE * bytes;
	if (affordable)
		budgets->wal -= WAL_PER_BYTE * bytes;
	LWLockRelease(lock);
	return affordable;
}
