/*
 * counts.c
 *	  The rows that watched calls saw, in a shared table of a fixed size.
 *
 * A count's key stands for one relation of one statement of one role, so nobody
 * else can come upon it.  It lies in the set that its key picks, where the oldest
 * gives way.  One LWLock covers the table.
 */
#include "postgres.h"

#include "storage/lwlock.h"
#include "storage/proc.h"
#include "storage/shmem.h"

#include "store/store.h"

#define WAYS 16
#define SETS (QS_MAX_COUNTS / WAYS)

static QsCount *counts = NULL;	/* NULL unless the library was preloaded */
static LWLock *lock = NULL;

Size
qs_counts_size(void)
{
	return QS_MAX_COUNTS * sizeof(QsCount);
}

void
qs_counts_attach(void)
{
	bool		found;

	counts = ShmemInitStruct("pg_quotsel counts", qs_counts_size(), &found);
	lock = &GetNamedLWLockTranche("pg_quotsel")[QS_COUNTS_LOCK].lock;
	if (!found)
		memset(counts, 0, qs_counts_size());
}

/* For the ledger's file, while the postmaster is alone.  A free place has no key. */
QsCount *
qs_all_counts(void)
{
	return counts;
}

/* Copy a key's counts, which are for different values, and return how many there are. */
int
qs_find_counts(uint64 key, QsCount found[QS_COUNTED_VALUES])
{
	QsCount    *set = &counts[key % SETS * WAYS];
	int			nfound = 0;

	LWLockAcquire(lock, LW_SHARED);
	for (int i = 0; i < WAYS && nfound < QS_COUNTED_VALUES; i++)
		if (set[i].key == key)
			found[nfound++] = set[i];
	LWLockRelease(lock);
	return nfound;
}

/*
 * Add a count.  If it replaces one of its own key's, it takes that one's number, so that
 * a lesson goes on using it.  This is safe while a cancel is handled.
 */
void
qs_store_count(QsCount count)
{
	QsCount    *set = &counts[count.key % SETS * WAYS];
	QsCount    *oldest = set;
	QsCount    *oldest_own = NULL;
	int			nown = 0;

	Assert(count.key != 0 && count.least <= count.most);
	if (MyProc != NULL)
		LWLockAcquire(lock, LW_EXCLUSIVE);
	for (QsCount *other = set; other < set + WAYS; other++)
	{
		oldest = other->seen_at < oldest->seen_at ? other : oldest;
		if (other->key != count.key)
			continue;
		if (other->values == count.values)
		{
			/* A later plan may stop sooner, and so see less. */
			if (count.least <= other->least && count.most >= other->most && other->most - other->least < count.most - count.least &&
				count.seen_at - other->seen_at < qs_fact_lifetime * USECS_PER_SEC / 2)
				count = *other;
			oldest_own = other;
			nown = QS_COUNTED_VALUES;
			break;
		}
		oldest_own = oldest_own == NULL || other->seen_at < oldest_own->seen_at ? other : oldest_own;
		nown++;
	}
	if (nown >= QS_COUNTED_VALUES)
		count.watch = oldest_own->watch;
	*(nown >= QS_COUNTED_VALUES ? oldest_own : oldest) = count;
	if (MyProc != NULL)
		LWLockRelease(lock);
}
