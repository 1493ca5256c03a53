/*
 * choices.c
 *	  Reading the choices that quotsel.set_statement() has stored.
 *
 * A connection reads the table once, and again when that is invalidated.  But a
 * first reading costs a tenth of a short connection, so whoever reads it leaves
 * a copy in shared memory, which new connections trust for a second.  It is not
 * trusted for longer, since no connection need be there to hear of a change that
 * a standby replays.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "storage/shmem.h"
#include "utils/builtins.h"
#include "utils/float.h"
#include "utils/inval.h"
#include "utils/memutils.h"

#include "guard/guard.h"

#define COPIES 64
#define MOST_SHARED 64
#define TRUSTED_MS 1000

typedef struct Choice
{
	uint64		queryid;
	QsPlanner	planner;
} Choice;

typedef struct Copy
{
	slock_t		mutex;
	Oid			database;
	Oid			table;
	double		expires_at;
	int			count;
	Choice		choices[MOST_SHARED];
} Copy;

static Copy *copies = NULL;

static Oid	table = InvalidOid; /* invalid if the database lacks it */
static Choice *choices = NULL;	/* sorted */
static int	nchoices = 0;
static double expires_at = 0;
static bool invalidated = false;	/* so the shared copy may be older than what we have heard */
static bool choosing = false;	/* has this transaction changed the table? */

static Copy *
own_copy(void)
{
	return &copies[MyDatabaseId % COPIES];
}

static void
on_relation_change(Oid relid)
{
	if (expires_at > 0 && (!OidIsValid(table) || !OidIsValid(relid) || relid == table))
	{
		expires_at = 0;
		invalidated = true;
	}
}

static void
on_transaction_event(XactEvent event, void *arg)
{
	if (!choosing || (event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT && event != XACT_EVENT_PREPARE))
		return;
	choosing = false;
	SpinLockAcquire(&own_copy()->mutex);
	own_copy()->expires_at = 0;
	SpinLockRelease(&own_copy()->mutex);
}

Size
qs_choices_size(void)
{
	return COPIES * sizeof(Copy);
}

void
qs_choices_attach(void)
{
	bool		found;

	if (copies == NULL)
		qs_on_relation_change(on_relation_change);
	copies = ShmemInitStruct("pg_quotsel choices", qs_choices_size(), &found);
	for (int i = 0; !found && i < COPIES; i++)
	{
		copies[i] = (Copy) {0};
		SpinLockInit(&copies[i].mutex);
	}
}

/* Call this before the table is changed, or dropped. */
void
qs_begin_choosing(void)
{
	static bool registered = false;

	if (copies == NULL)
		return;
	if (!registered)
		RegisterXactCallback(on_transaction_event, NULL);
	choosing = registered = true;
}

static int
compare_choices(const void *a, const void *b)
{
	uint64		one = ((const Choice *) a)->queryid;
	uint64		other = ((const Choice *) b)->queryid;

	return (one > other) - (one < other);
}

/* Return a QsPlanner, or QS_NO_CHOICE. */
static int
search(const Choice *list, int count, uint64 queryid)
{
	Choice		wanted = {queryid};
	Choice	   *found = count > 0 ? bsearch(&wanted, list, count, sizeof(Choice), compare_choices) : NULL;

	return found != NULL ? (int) found->planner : QS_NO_CHOICE;
}

static void
restart_missing(const Choice *list, int count, const Choice *others, int nothers)
{
	for (int i = 0; i < count; i++)
		if (search(others, nothers, list[i].queryid) != (int) list[i].planner)
			qs_restart_statements(qs_query_tag(list[i].queryid));
}

static void
keep_choices(const Choice *found, int count)
{
	Choice	   *kept = count > 0 ? MemoryContextAlloc(TopMemoryContext, count * sizeof(Choice)) : NULL;

	restart_missing(found, count, choices, nchoices);
	restart_missing(choices, nchoices, found, count);
	if (choices != NULL)
		pfree(choices);
	choices = count > 0 ? memcpy(kept, found, count * sizeof(Choice)) : NULL;
	nchoices = count;
}

static void
read_choices(void *arg)
{
	StringInfoData found;
	QsStoreScan scan;

	table = qs_extension_exists() ? qs_store_table(QS_CHOICES) : InvalidOid;
	if (!OidIsValid(table))
		return;
	initStringInfo(&found);
	qs_store_begin(&scan, QS_CHOICES, InvalidOid);
	while (qs_store_next(&scan))
	{
		char	   *name = TextDatumGetCString(qs_store_value(&scan, "planner", TEXTOID));
		Choice		choice = {qs_store_number(&scan, "queryid"), strcmp(name, "postgres") == 0 ? QS_POSTGRES : QS_QUOTSEL};

		qs_append_struct(&found, choice);
	}
	qs_store_end(&scan);
	qsort(found.data, found.len / sizeof(Choice), sizeof(Choice), compare_choices);
	keep_choices((Choice *) found.data, found.len / sizeof(Choice));
	pfree(found.data);
}

static bool
take_shared_copy(double now)
{
	Copy		copy;

	SpinLockAcquire(&own_copy()->mutex);
	copy = *own_copy();
	SpinLockRelease(&own_copy()->mutex);
	if (copy.database != MyDatabaseId || copy.expires_at <= now)
		return false;
	keep_choices(copy.choices, copy.count);
	table = copy.table;
	expires_at = copy.expires_at;
	return true;
}

static void
leave_shared_copy(double now)
{
	Copy	   *copy = own_copy();

	SpinLockAcquire(&copy->mutex);
	copy->database = MyDatabaseId;
	copy->table = table;
	copy->expires_at = now + TRUSTED_MS;
	copy->count = nchoices;
	for (int i = 0; i < nchoices; i++)
		copy->choices[i] = choices[i];
	SpinLockRelease(&copy->mutex);
}

/*
 * Bring our copy up to date, and return the table's OID.  That is invalid if
 * this database's version of the extension has no guard.
 */
pg_attribute_hot Oid
qs_choices_table(double now)
{
	static double listened_at = 0;
	uint64		changes;
	bool		failed;

	/* A long transaction that takes no new lock would never hear of a change. */
	if (now > listened_at + TRUSTED_MS && qs_may_take_part())
	{
		AcceptInvalidationMessages();
		listened_at = now;
	}
	if (now < expires_at || !qs_may_take_part() || (!invalidated && !choosing && take_shared_copy(now)))
		return table;

	/* If the table is locked, the choices that we have stand for another second. */
	changes = qs_relation_changes;
	failed = qs_catch(read_choices, NULL) != NULL;
	invalidated = changes != qs_relation_changes;
	expires_at = invalidated ? 0 : failed ? now + TRUSTED_MS : get_float8_infinity();
	if (!failed && !invalidated && OidIsValid(table) && !choosing && nchoices <= MOST_SHARED)
		leave_shared_copy(now);
	return table;
}

/* Return a QsPlanner or QS_NO_CHOICE, as of the last qs_choices_table(). */
pg_attribute_hot int
qs_choice_of(uint64 queryid)
{
	return search(choices, nchoices, queryid);
}
