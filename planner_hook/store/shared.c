/*
 * shared.c
 *	  The memory in which all connections share the synopses.
 *
 * The postmaster maps it, so it has one address in every backend and may hold
 * pointers.  It is anonymous, and so takes no room from parallel queries in
 * /dev/shm, and only the pages that are in use take memory.  Without preloading,
 * each connection maps its own.
 *
 * A block never changes once it is published.  A backend pins those that it
 * uses only while it plans, so idle connections keep nothing from being evicted.
 *
 * Blocks hold users' values, so they go when a transaction that wrote their
 * stored rows ends.  Any sooner, and another connection could load them again.
 */
#include "postgres.h"

#include <sys/mman.h>

#include "access/xact.h"
#include "port/atomics.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "utils/freepage.h"
#include "utils/memutils.h"

#include "store/store.h"

/* There is a slot for each synopsis of this size, which is about the least that a partition gets. */
#define BYTES_PER_SLOT (32 * 1024)

typedef struct Slot
{
	QsSynopsisKey key;
	uint64		serial;			/* 0 if it is free */
	bool		published;		/* otherwise it goes with its last pin */
	Size		first_page;
	Size		npages;
	pg_atomic_uint32 pins;		/* raised only under the lock */
	pg_atomic_uint64 last_used;
} Slot;

typedef struct Area
{
	FreePageManager pages;
	Size		size;
	Size		npages;			/* for blocks */
	uint64		serials;
	uint64		purges;
	pg_atomic_uint64 uses;
	int			nslots;
	int			used_slots;		/* the others have never been touched */
	Slot		slots[FLEXIBLE_ARRAY_MEMBER];
} Area;

static Area *area = NULL;
static LWLock *lock = NULL;		/* NULL if the area is this connection's own */
static List *pinned = NIL;		/* slots' numbers */
static List *doomed = NIL;		/* QsSynopsisKey: what this transaction's end purges */
static uint64 purges_at_miss = 0;

static void
acquire(LWLockMode mode)
{
	if (lock != NULL)
		LWLockAcquire(lock, mode);
}

static void
release(void)
{
	if (lock != NULL)
		LWLockRelease(lock);
}

static bool
map_area(void)
{
	int			nslots = (Size) qs_shared_cache_size * 1024 / BYTES_PER_SLOT;
	Size		first_page = fpm_size_to_pages(offsetof(Area, slots) + nslots * sizeof(Slot));
	Size		npages = (Size) qs_shared_cache_size * 1024 / FPM_PAGE_SIZE;
	Size		size = (first_page + npages) * FPM_PAGE_SIZE;
	void	   *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (start == MAP_FAILED)
		return false;
	area = start;
	area->size = size;
	area->npages = npages;
	area->nslots = nslots;
	pg_atomic_init_u64(&area->uses, 0);
	FreePageManagerInitialize(&area->pages, start);
	FreePageManagerPut(&area->pages, first_page, npages);
	return true;
}

/* The postmaster calls this again after a crash, when the old area cannot be trusted. */
void
qs_shared_attach(void)
{
	if (area != NULL)
		munmap(area, area->size);
	area = NULL;
	lock = NULL;
	if (map_area())
		lock = &GetNamedLWLockTranche("pg_quotsel")[QS_SHARED_LOCK].lock;
	else
		ereport(WARNING,
				(errmsg("pg_quotsel could not map its shared cache: %m"),
				 errhint("Lower quotsel.shared_cache_size.")));
}

static void *
block_of(const Slot *slot)
{
	return (char *) area + slot->first_page * FPM_PAGE_SIZE;
}

/* Have a block freed, now or with its last pin.  The lock is exclusive. */
static void
withdraw(Slot *slot)
{
	/* Whoever unpins it does these two the other way round, so one of us sees the other's. */
	slot->published = false;
	pg_memory_barrier();
	if (slot->serial == 0 || pg_atomic_read_u32(&slot->pins) > 0)
		return;

	/* Either way the table's values are gone. */
	if (madvise(block_of(slot), slot->npages * FPM_PAGE_SIZE, MADV_REMOVE) != 0)
		memset(block_of(slot), 0, slot->npages * FPM_PAGE_SIZE);
	FreePageManagerPut(&area->pages, slot->first_page, slot->npages);
	slot->serial = 0;
}

void
qs_unpin_synopses(void)
{
	while (pinned != NIL)
	{
		Slot	   *slot = &area->slots[llast_int(pinned)];

		pinned = list_delete_last(pinned);
		if (pg_atomic_sub_fetch_u32(&slot->pins, 1) > 0 || slot->published)
			continue;

		/* It may have been freed and used again since, and then it is pinned or published. */
		acquire(LW_EXCLUSIVE);
		if (!slot->published)
			withdraw(slot);
		release();
	}
}

static void
unpin_at_exit(int code, Datum arg)
{
	qs_unpin_synopses();
}

/* Running out of memory here leaves the slot unpinned, and the abort releases the lock. */
static void *
pin(Slot *slot, QsSharedHint *hint)
{
	static bool exit_is_watched = false;
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	if (!exit_is_watched)
		on_shmem_exit(unpin_at_exit, (Datum) 0);
	exit_is_watched = true;
	pinned = lappend_int(pinned, slot - area->slots);
	MemoryContextSwitchTo(caller);

	pg_atomic_fetch_add_u32(&slot->pins, 1);
	pg_atomic_write_u64(&slot->last_used, pg_atomic_fetch_add_u64(&area->uses, 1));
	hint->slot = slot - area->slots;
	hint->serial = slot->serial;
	return block_of(slot);
}

/* A key without a table stands for all of its database's. */
static bool
is_of_table(const Slot *slot, const QsSynopsisKey *key)
{
	return slot->published && slot->key.database == key->database &&
		(slot->key.table.relid == key->table.relid || !OidIsValid(key->table.relid));
}

bool
qs_same_synopsis(const QsSynopsisKey *one, const QsSynopsisKey *other)
{
	return one->database == other->database && one->table.relid == other->table.relid &&
		one->table.inherited == other->table.inherited && one->built_at == other->built_at &&
		one->xmin == other->xmin;
}

static void
report_no_room(Size size)
{
	ereport(ERROR,
			(errcode(ERRCODE_OUT_OF_MEMORY),
			 errmsg("a synopsis of %zu kB does not fit in quotsel.shared_cache_size", size / 1024)));
}

/*
 * Return a synopsis's block, or NULL if no connection has loaded it.  Only then
 * may the caller read the stored row, to load it.  The hint is of this key, or zero.
 */
void *
qs_pin_synopsis(const QsSynopsisKey *key, QsSharedHint *hint)
{
	void	   *block = NULL;

	if (area == NULL)
		return NULL;
	if (fpm_size_to_pages(hint->size) > area->npages)
		report_no_room(hint->size);
	acquire(LW_SHARED);
	purges_at_miss = area->purges;
	if (area->slots[hint->slot].published && area->slots[hint->slot].serial == hint->serial)
		block = pin(&area->slots[hint->slot], hint);
	for (int i = 0; block == NULL && i < area->used_slots; i++)
		if (area->slots[i].published && qs_same_synopsis(&area->slots[i].key, key))
			block = pin(&area->slots[i], hint);
	release();
	return block;
}

static bool
evict_one(void)
{
	Slot	   *oldest = NULL;

	for (Slot *slot = area->slots; slot < area->slots + area->used_slots; slot++)
		if (slot->serial != 0 && pg_atomic_read_u32(&slot->pins) == 0 &&
			(oldest == NULL || pg_atomic_read_u64(&slot->last_used) < pg_atomic_read_u64(&oldest->last_used)))
			oldest = slot;
	if (oldest != NULL)
		withdraw(oldest);
	return oldest != NULL;
}

static Slot *
free_slot(void)
{
	for (int i = 0; i < area->used_slots; i++)
		if (area->slots[i].serial == 0)
			return &area->slots[i];
	if (area->used_slots == area->nslots)
		return NULL;
	pg_atomic_init_u32(&area->slots[area->used_slots].pins, 0);
	pg_atomic_init_u64(&area->slots[area->used_slots].last_used, 0);
	return &area->slots[area->used_slots++];
}

/* Return a pinned block for the caller to fill, and then to publish. */
void *
qs_allocate_synopsis(const QsSynopsisKey *key, Size size, QsSharedHint *hint)
{
	Size		npages = fpm_size_to_pages(size);
	void	   *block = NULL;

	if (area == NULL && !map_area())
		ereport(ERROR, (errcode(ERRCODE_OUT_OF_MEMORY), errmsg("could not map memory for synopses: %m")));

	hint->size = size;
	acquire(LW_EXCLUSIVE);
	do
	{
		Slot	   *slot = free_slot();

		if (slot != NULL && FreePageManagerGet(&area->pages, npages, &slot->first_page))
		{
			slot->key = *key;
			slot->npages = npages;
			slot->serial = ++area->serials;
			block = pin(slot, hint);
		}
	} while (block == NULL && npages <= area->npages && evict_one());
	release();

	if (block == NULL)
		report_no_room(size);
	return block;
}

/*
 * Let others find a block, in place of its table's older ones and of any twin.
 * If a purge came after its row was read, it serves only this planning.
 */
void
qs_publish_synopsis(const QsSharedHint *hint)
{
	Slot	   *own = &area->slots[hint->slot];

	acquire(LW_EXCLUSIVE);
	if (area->purges == purges_at_miss)
	{
		for (Slot *slot = area->slots; slot < area->slots + area->used_slots; slot++)
			if (is_of_table(slot, &own->key) && slot->key.table.inherited == own->key.table.inherited &&
				slot->key.built_at <= own->key.built_at)
				withdraw(slot);
		own->published = true;
	}
	release();
}

/* By now others see the transaction's outcome.  An abort purges too: it may have loaded its own rows. */
static void
purge_doomed(XactEvent event, void *arg)
{
	List	   *keys = area != NULL ? doomed : NIL;
	ListCell   *cell;

	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PARALLEL_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
		return;
	foreach(cell, keys)
	{
		acquire(LW_EXCLUSIVE);
		area->purges++;
		for (Slot *slot = area->slots; slot < area->slots + area->used_slots; slot++)
			if (is_of_table(slot, lfirst(cell)))
				withdraw(slot);
		release();
	}
	doomed = NIL;
}

/* Have the copies of a table's values dropped as this transaction ends, or all a database's if relid is invalid. */
void
qs_purge_synopses(Oid database, Oid relid)
{
	static bool transactions_are_watched = false;
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	QsSynopsisKey *key = palloc(sizeof(QsSynopsisKey));

	if (!transactions_are_watched)
		RegisterXactCallback(purge_doomed, NULL);
	transactions_are_watched = true;
	*key = (QsSynopsisKey) {database, {relid}};
	doomed = lappend(doomed, key);
	MemoryContextSwitchTo(caller);
}
