/*
 * tally.c
 *	  Counting, in shared memory, the rows that commits write to enabled tables.
 *
 * A commit takes no lock here: it looks at one cache line for each table that
 * it wrote, and adds to a counter if it finds one.  A full bucket gives up its
 * oldest tally, and whoever relied on that falls back on the cumulative
 * statistics.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "port/atomics.h"
#include "storage/lock.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/timestamp.h"

#include "store/store.h"

#define BUCKETS 2048
#define WAYS 8

/* ANALYZE may rebuild a table so many times in a row, and gets a turn back after so long. */
#define TURNS 3
#define TURN_MICROSECONDS (5 * USECS_PER_MINUTE)

typedef struct Counter
{
	pg_atomic_uint64 epoch;
	pg_atomic_uint64 written;
	pg_atomic_uint64 last_removal;
	pg_atomic_uint64 step;
	pg_atomic_uint64 uncounted_at;
	pg_atomic_uint64 rested_at;	/* when ANALYZE will have all its turns again */
	pg_atomic_uint32 two_phase;
} Counter;

typedef struct Bucket
{
	pg_atomic_uint64 keys[WAYS];	/* the database and the table, or 0 */
	Counter		counters[WAYS];
	int			next_victim;
} Bucket;

static Bucket *buckets = NULL;	/* NULL unless the library was preloaded */
static LWLock *lock = NULL;		/* for starting a tally */

Size
qs_tallies_size(void)
{
	return BUCKETS * sizeof(Bucket);
}

void
qs_tallies_attach(void)
{
	bool		found;

	buckets = ShmemInitStruct("pg_quotsel tallies", qs_tallies_size(), &found);
	lock = &GetNamedLWLockTranche("pg_quotsel")[QS_TALLY_LOCK].lock;
	for (int i = 0; !found && i < BUCKETS * WAYS; i++)
	{
		Bucket	   *bucket = &buckets[i / WAYS];
		Counter    *counter = &bucket->counters[i % WAYS];

		bucket->next_victim = 0;
		pg_atomic_init_u64(&bucket->keys[i % WAYS], 0);
		pg_atomic_init_u64(&counter->epoch, 0);
		pg_atomic_init_u64(&counter->written, 0);
		pg_atomic_init_u64(&counter->last_removal, 0);
		pg_atomic_init_u64(&counter->step, 1);
		pg_atomic_init_u64(&counter->uncounted_at, 0);
		pg_atomic_init_u64(&counter->rested_at, 0);
		pg_atomic_init_u32(&counter->two_phase, 0);
	}
}

static uint64
key_of(Oid relid)
{
	return (uint64) MyDatabaseId << 32 | relid;
}

static Bucket *
bucket_of(Oid relid)
{
	return &buckets[murmurhash32(murmurhash32(MyDatabaseId) ^ relid) % BUCKETS];
}

static Counter *
find_counter(Oid relid)
{
	Bucket	   *bucket = buckets != NULL ? bucket_of(relid) : NULL;

	for (int i = 0; bucket != NULL && i < WAYS; i++)
		if (pg_atomic_read_u64(&bucket->keys[i]) == key_of(relid))
			return &bucket->counters[i];
	return NULL;
}

QsTally
qs_tally(Oid relid)
{
	Counter    *counter = find_counter(relid);

	if (counter == NULL)
		return (QsTally) {0};
	return (QsTally) {
		.epoch = pg_atomic_read_u64(&counter->epoch),
			.written = pg_atomic_read_u64(&counter->written),
			.last_removal = pg_atomic_read_u64(&counter->last_removal),
			.two_phase = pg_atomic_read_u32(&counter->two_phase),
			.uncounted_at = pg_atomic_read_u64(&counter->uncounted_at),
	};
}

/* Tally a table, whose writers are to call out after each step.  Return true if that is new. */
bool
qs_start_tally(Oid relid, double step)
{
	Counter    *counter = find_counter(relid);
	bool		is_new = false;

	if (buckets == NULL)
		return false;
	if (counter == NULL)
	{
		LWLockAcquire(lock, LW_EXCLUSIVE);
		if ((counter = find_counter(relid)) == NULL)
		{
			Bucket	   *bucket = bucket_of(relid);
			int			way = bucket->next_victim;

			bucket->next_victim = (way + 1) % WAYS;
			counter = &bucket->counters[way];
			pg_atomic_write_u64(&counter->epoch, pg_prng_uint64(&pg_global_prng_state) | 1);
			pg_atomic_write_u64(&counter->written, 0);
			pg_atomic_write_u64(&counter->last_removal, 0);
			pg_atomic_write_u64(&counter->uncounted_at, 0);
			pg_atomic_write_u64(&counter->rested_at, 0);
			pg_atomic_write_u32(&counter->two_phase, 0);
			pg_write_barrier();
			pg_atomic_write_u64(&bucket->keys[way], key_of(relid));
			is_new = true;
		}
		LWLockRelease(lock);
	}
	pg_atomic_write_u64(&counter->step, (uint64) Max(step, 1));
	return is_new;
}

/* Return true if these rows complete a step.  This is safe after the point of commit. */
bool
qs_add_to_tally(Oid relid, int64 rows, bool removal, bool two_phase)
{
	Counter    *counter = find_counter(relid);
	uint64		written;
	uint64		step;

	if (counter == NULL || rows <= 0)
		return false;
	written = pg_atomic_add_fetch_u64(&counter->written, rows);
	if (removal)
		pg_atomic_write_u64(&counter->last_removal, written);
	if (two_phase)
		pg_atomic_write_u32(&counter->two_phase, 1);
	step = pg_atomic_read_u64(&counter->step);
	return written / step != (written - rows) / step;
}

/*
 * With track_counts off, only its locks tell which tables a transaction wrote.
 * Return whether any has a tally.  This is safe after the point of commit.
 */
bool
qs_note_uncounted_writes(void)
{
	bool		found = false;

	for (int i = 0; buckets != NULL && i < BUCKETS * WAYS; i++)
	{
		uint64		key = pg_atomic_read_u64(&buckets[i / WAYS].keys[i % WAYS]);
		LOCKTAG		tag;

		if (key >> 32 != MyDatabaseId)
			continue;
		SET_LOCKTAG_RELATION(tag, MyDatabaseId, (Oid) key);
		if (qs_holds_lock(&tag, RowExclusiveLock))
		{
			pg_atomic_write_u64(&buckets[i / WAYS].counters[i % WAYS].uncounted_at, GetCurrentTimestamp());
			found = true;
		}
	}
	return found;
}

/* Take one of the table's turns, unless ANALYZE has used them up.  A race can only give one turn too many. */
bool
qs_take_rebuild_turn(Oid relid)
{
	Counter    *counter = find_counter(relid);
	TimestampTz now = GetCurrentTimestamp();
	TimestampTz rested_at;

	if (counter == NULL)
		return true;
	rested_at = Max((TimestampTz) pg_atomic_read_u64(&counter->rested_at), now) + TURN_MICROSECONDS;
	if (rested_at - now > TURNS * TURN_MICROSECONDS)
		return false;
	pg_atomic_write_u64(&counter->rested_at, rested_at);
	return true;
}
