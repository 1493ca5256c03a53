/*
 * ledger.c
 *	  The shared table of statements.
 *
 * It is an array of a fixed size.  A statement lies within WINDOW places of the
 * one that its hash picks, and a second array has each place's hash, so that a
 * search reads two cache lines and takes no lock.  What it finds may be replaced
 * at any time, which qs_lock_entry() notices.
 */
#include "postgres.h"

#include <math.h>

#include "access/xact.h"
#include "common/hashfn.h"
#include "port/atomics.h"
#include "storage/lwlock.h"
#include "storage/proc.h"
#include "storage/shmem.h"

#include "guard/guard.h"

#define WINDOW 32

/* A statement's hash is odd.  A search stops at a place that was never used, but not at a freed one. */
#define NEVER_USED 0
#define FREED 2
#define is_free(place) (pg_atomic_read_u32(&ledger->hashes[place]) % 2 == 0)

/* When one must give way, twice the calls or time count for as much as being used this much later. */
#define SECONDS_PER_DOUBLING 600

typedef struct Ledger
{
	pg_atomic_uint32 facts_generation;
	pg_atomic_uint32 hashes[FLEXIBLE_ARRAY_MEMBER];
} Ledger;

static Ledger *ledger = NULL;	/* NULL unless the library was preloaded */
static QsEntry *entries = NULL;
static LWLock *lock = NULL;

static Size
index_size(void)
{
	return CACHELINEALIGN(offsetof(Ledger, hashes) + qs_max_statements * sizeof(pg_atomic_uint32));
}

Size
qs_ledger_size(void)
{
	return add_size(index_size(), mul_size(qs_max_statements, sizeof(QsEntry)));
}

/* Return true if the ledger is new. */
bool
qs_ledger_attach(void)
{
	bool		found;

	ledger = ShmemInitStruct("pg_quotsel ledger", qs_ledger_size(), &found);
	entries = (QsEntry *) ((char *) ledger + index_size());
	lock = &GetNamedLWLockTranche("pg_quotsel")[QS_LEDGER_LOCK].lock;
	if (found)
		return false;

	/* In a virtual machine, a page's first use can take longer than a short statement. */
	memset(entries, 0, qs_max_statements * sizeof(QsEntry));
	pg_atomic_init_u32(&ledger->facts_generation, 1);
	for (int i = 0; i < qs_max_statements; i++)
	{
		pg_atomic_init_u32(&ledger->hashes[i], NEVER_USED);
		SpinLockInit(&entries[i].mutex);
	}
	return true;
}

pg_attribute_hot bool
qs_has_ledger(void)
{
	return ledger != NULL;
}

/* A queryid is a hash already. */
static uint32
hash_of(const QsStatementKey *key)
{
	return murmurhash32((uint32) key->queryid ^ (uint32) (key->queryid >> 32) ^
						murmurhash32(key->database ^ murmurhash32(key->role))) | 1;
}

static int
first_place(uint32 hash)
{
	return (uint64) hash * (qs_max_statements - WINDOW + 1) >> 32;
}

static bool
is_same_key(const QsStatementKey *one, const QsStatementKey *other)
{
	return one->queryid == other->queryid && one->role == other->role && one->database == other->database;
}

pg_attribute_hot QsEntry *
qs_find_entry(const QsStatementKey *key)
{
	uint32		hash = hash_of(key);
	int			first = first_place(hash);

	for (int i = first; i < first + WINDOW; i++)
	{
		uint32		found = pg_atomic_read_u32(&ledger->hashes[i]);

		if (found == NEVER_USED)
			break;
		pg_read_barrier();
		if (found == hash && is_same_key(&entries[i].statement.key, key))
			return &entries[i];
	}
	return NULL;
}

/* Take an entry's spinlock, unless it has become another statement's. */
pg_attribute_hot bool
qs_lock_entry(QsEntry *entry, const QsStatementKey *key)
{
	SpinLockAcquire(&entry->mutex);
	if (is_same_key(&entry->statement.key, key))
		return true;
	qs_unlock_entry(entry);
	return false;
}

static double
worth(const QsStatement *statement)
{
	return (double) statement->used_at / USECS_PER_SEC +
		SECONDS_PER_DOUBLING * log2(1 + statement->calls.totals[QS_CHEAP_CALLS].calls + qs_total_calls(&statement->calls) + qs_spent_ms(&statement->calls));
}

/* Return a free place, or else that of the statement which is worth least.  Hold the lock. */
static int
choose_place(uint32 hash)
{
	int			first = first_place(hash);
	int			chosen = first;

	for (int i = first; i < first + WINDOW; i++)
	{
		if (is_free(i))
			return i;
		if (worth(&entries[i].statement) < worth(&entries[chosen].statement))
			chosen = i;
	}
	return chosen;
}

/* Return the statement's entry, which is made from these unless there is one. */
QsEntry *
qs_add_entry(const QsStatement *statement, const char *text)
{
	uint32		hash = hash_of(&statement->key);
	QsEntry    *entry;

	/* The postmaster, which loads the file, is alone and cannot wait for a lock. */
	if (MyProc != NULL)
		LWLockAcquire(lock, LW_EXCLUSIVE);
	if ((entry = qs_find_entry(&statement->key)) == NULL)
	{
		int			place = choose_place(hash);
		size_t		after_mutex = offsetof(QsEntry, stops_early);

		entry = &entries[place];
		SpinLockAcquire(&entry->mutex);
		memset((char *) entry + after_mutex, 0, offsetof(QsEntry, statement) - after_mutex);
		entry->statement = *statement;
		entry->ncomparisons = 0;
		qs_unlock_entry(entry);

		strlcpy(entry->text, text, QS_TEXT_BYTES);
		pg_write_barrier();
		pg_atomic_write_u32(&ledger->hashes[place], hash);
	}
	if (MyProc != NULL)
		LWLockRelease(lock);
	return entry;
}

/* Show a copy of each statement to a function, which runs with no lock held. */
void
qs_visit_entries(QsEntryVisitor visit, void *arg)
{
	for (int i = 0; ledger != NULL && i < qs_max_statements; i++)
	{
		QsStatement statement;
		char		text[QS_TEXT_BYTES];

		if (is_free(i))
			continue;

		/* As above.  At a clean shutdown the postmaster is alone again. */
		if (MyProc != NULL)
		{
			LWLockAcquire(lock, LW_SHARED);
			SpinLockAcquire(&entries[i].mutex);
		}
		statement = entries[i].statement;
		if (MyProc != NULL)
			qs_unlock_entry(&entries[i]);
		strlcpy(text, entries[i].text, sizeof(text));
		if (MyProc != NULL)
			LWLockRelease(lock);
		if (OidIsValid(statement.key.database))
			visit(&statement, text, arg);
	}
}

/* Forget a database's statements, or with a queryid just that one, and its family's verdict. */
void
qs_remove_entries(Oid database, uint64 queryid)
{
	for (int i = 0; ledger != NULL && i < qs_max_statements; i++)
	{
		QsEntry    *entry = &entries[i];
		QsStatementKey key;
		uint64		family;
		bool		matches;

		if (is_free(i))
			continue;
		key = entry->statement.key;
		if (key.database != database || (queryid != 0 && key.queryid != queryid))
			continue;
		LWLockAcquire(lock, LW_EXCLUSIVE);
		family = entry->statement.family;
		if ((matches = is_same_key(&key, &entry->statement.key)))
		{
			pg_atomic_write_u32(&ledger->hashes[i], FREED);
			SpinLockAcquire(&entry->mutex);
			entry->statement.key.database = InvalidOid;
			qs_unlock_entry(entry);
			memset(entry->text, 0, QS_TEXT_BYTES);
		}
		LWLockRelease(lock);

		/* Only planning makes an entry. */
		if (matches)
			qs_drop_plans_everywhere(database, qs_query_tag(key.queryid));
		if (matches && queryid != 0 && family != 0 && family != queryid)
			qs_remove_entries(database, family);
	}
}

static void
on_transaction_event(XactEvent event, void *has_new_facts)
{
	if (*(bool *) has_new_facts && event == XACT_EVENT_COMMIT)
		pg_atomic_fetch_add_u32(&ledger->facts_generation, 1);
	if (event == XACT_EVENT_COMMIT || event == XACT_EVENT_ABORT || event == XACT_EVENT_PREPARE)
		*(bool *) has_new_facts = false;
}

/* An owner is changing what we know of some table, so at the commit any verdict may be out of date. */
void
qs_note_new_facts(void)
{
	static bool has_new_facts = false;
	static bool registered = false;

	if (ledger == NULL)
		return;
	if (!registered)
		RegisterXactCallback(on_transaction_event, &has_new_facts);
	has_new_facts = registered = true;
}

pg_attribute_hot uint32
qs_facts_generation(void)
{
	return pg_atomic_read_u32(&ledger->facts_generation);
}
