/*
 * postponed.c
 *	  Restoring a dump's entries for a materialized view that is created after them.
 *
 * pg_dump puts such a view last if it depends on a primary key.  Its entries wait
 * in quotsel._postponed.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "storage/lock.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "upkeep/upkeep.h"

/* As in pg_quotsel/server/locks.py. */
#define NAME_LOCK 2

PG_FUNCTION_INFO_V1(qs_postpone);

/* quotsel._postpone(entry): keep an entry, as JSON, in the caller's name.  Return whether it was kept. */
Datum
qs_postpone(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(qs_write("postpone", InvalidOid, text_to_cstring(PG_GETARG_TEXT_PP(0)),
							psprintf("%u", GetUserId())) != NULL);
}

/* In a parallel restore, either the entries are committed before this, or they wait and then find the view. */
static void
lock_name(Oid relid)
{
	Datum		name = DirectFunctionCall1(namein, CStringGetDatum(get_rel_name(relid)));
	LOCKTAG		tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, qs_store_registry(),
					   DatumGetUInt32(DirectFunctionCall1(hashname, name)) ^ get_rel_namespace(relid), NAME_LOCK);
	LockAcquire(&tag, ExclusiveLock, false, false);
}

static bool
has_postponed_entries(void)
{
	QsStoreScan scan;
	bool		found;

	if (!qs_store_has("_postponed"))
		return false;
	qs_store_begin(&scan, "_postponed", InvalidOid);
	found = qs_store_next(&scan);
	qs_store_end(&scan);
	return found;
}

/*
 * A restore creates the view, then gives it its owner, and then refreshes it.  A
 * declared fact is parsed as the owner, so the facts wait for that last step.
 */
void
qs_restore_postponed(Oid relid, bool with_facts)
{
	Oid			type = TEXTOID;
	char	   *entries;
	Datum		argument;
	QsIdentity	before;

	if (get_rel_relkind(relid) != RELKIND_MATVIEW)
		return;
	if (!with_facts)
		lock_name(relid);
	if (!has_postponed_entries() ||
		(entries = qs_write("resume", relid, NULL, with_facts ? "true" : "false")) == NULL)
		return;

	argument = CStringGetTextDatum(entries);
	before = qs_become(qs_table_owner(relid), 0);
	SPI_connect();
	if (SPI_execute_with_args("INSERT INTO quotsel._dump SELECT * FROM "
							  "pg_catalog.json_populate_recordset(NULL::quotsel._dump, $1::pg_catalog.json)",
							  1, &type, &argument, NULL, false, 0) != SPI_OK_INSERT)
		elog(ERROR, "could not restore the entries for %s", qs_table_name(relid));
	SPI_finish();
	qs_resume(before);
}
