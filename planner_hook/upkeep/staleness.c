/*
 * staleness.c
 *	  How far a stored synopsis is behind its table, for the views, ANALYZE and the worker.
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/htup_details.h"
#include "access/xlog.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/tuplestore.h"

#include "upkeep/upkeep.h"

/* Few writes take less WAL than this for each row. */
#define LEAST_WAL_PER_ROW 50

PG_FUNCTION_INFO_V1(qs_parts);
PG_FUNCTION_INFO_V1(qs_synopsis_sql);
PG_FUNCTION_INFO_V1(qs_stored_fault);
PG_FUNCTION_INFO_V1(qs_may_log);

/* Return a table and its descendants without locking them, which could wait. */
List *
qs_add_family(List *family, Oid relid)
{
	int			next = list_length(family);

	for (family = list_append_unique_oid(family, relid); next < list_length(family); next++)
		if (OidIsValid(qs_table_owner(list_nth_oid(family, next))))
			family = list_concat_unique_oid(family,
											find_inheritance_children(list_nth_oid(family, next), NoLock));
	return family;
}

/* Return the rows written since this synopsis was built, or -1 if that is unknown. */
double
qs_rows_written(QsStoreScan *row)
{
	Oid			relid = DatumGetObjectId(qs_store_value(row, "rel", REGCLASSOID));
	QsMark		mark = qs_stored_mark(row);

	if (DatumGetBool(qs_store_value(row, "inherited", BOOLOID)))
		return qs_family_writes_since(qs_add_family(NIL, relid), &mark);
	return qs_writes_since(relid, &mark).rows;
}

/* Return those rows as a share of the table, which is 1 if they are unknown. */
double
qs_staleness(QsStoreScan *row)
{
	double		written = qs_rows_written(row);

	return written < 0 ? 1 : written / Max(DatumGetFloat8(qs_store_value(row, "table_rows", FLOAT8OID)), 1);
}

bool
qs_has_retired_column(QsStoreScan *row)
{
	return ARR_NDIM(DatumGetArrayTypeP(qs_store_value(row, "retired", INT2ARRAYOID))) > 0;
}

/* These functions are for the views, and anyone may call them.  They show what those would. */
static bool
may_look_at(Oid relid)
{
	List	   *lineage;
	ListCell   *cell;

	if (!qs_extension_exists() || !OidIsValid(qs_table_owner(relid)))
		return false;
	qs_store_wait_for("_tables");
	qs_store_wait_for("_synopses");
	if (!RecoveryInProgress())
		qs_store_wait_for(QS_UNLOGGED_SYNOPSES);
	if (qs_owns_table(qs_store_registry(), GetUserId()))
		return true;
	lineage = qs_lineage(relid);
	foreach(cell, lineage)
		if (qs_owns_table(lfirst_oid(cell), GetUserId()) || qs_caller_may_read(lfirst_oid(cell), NULL))
			return true;
	return false;
}

static void
put_part(ReturnSetInfo *result, Oid relid, bool inherited)
{
	tuplestore_putvalues(result->setResult, result->setDesc, (Datum[]) {ObjectIdGetDatum(relid), BoolGetDatum(inherited)},
						 (bool[]) {false, false});
}

/* quotsel._parts(root): each synopsis that there could be of the tables that are enabled through this one. */
Datum
qs_parts(PG_FUNCTION_ARGS)
{
	Oid			root = PG_GETARG_OID(0);
	List	   *family = may_look_at(root) ? qs_add_family(NIL, root) : NIL;
	ListCell   *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, family)
	{
		Oid			relid = lfirst_oid(cell);
		char		kind = get_rel_relkind(relid);

		if (kind == '\0' || (relid != root && qs_first_enabled(qs_lineage(relid)) != root))
			continue;
		if (kind == RELKIND_RELATION || kind == RELKIND_MATVIEW)
			put_part((ReturnSetInfo *) fcinfo->resultinfo, relid, false);
		if (find_inheritance_children(relid, NoLock) != NIL)
			put_part((ReturnSetInfo *) fcinfo->resultinfo, relid, true);
	}
	return (Datum) 0;
}

static int32
size_of(QsStoreScan *row, const char *column, Oid type)
{
	return toast_raw_datum_size(qs_store_value(row, column, type)) - VARHDRSZ;
}

/* quotsel._synopsis(rel, inherited): what is known of the synopsis that the planner uses, or NULL. */
Datum
qs_synopsis_sql(PG_FUNCTION_ARGS)
{
	QsTableKey	key = {PG_GETARG_OID(0), PG_GETARG_BOOL(1)};
	QsStoreScan row;
	TupleDesc	descriptor;
	Datum		values[7];
	bool		nulls[lengthof(values)] = {false};
	HeapTuple	result;

	if (get_call_result_type(fcinfo, NULL, &descriptor) != TYPEFUNC_COMPOSITE || descriptor->natts != lengthof(values))
		elog(ERROR, "quotsel._synopsis() has been changed");
	if (!may_look_at(key.relid) || !qs_find_synopsis(&row, key))
		PG_RETURN_NULL();

	/* This is how a sweep starts the tallies after a restart. */
	qs_watch_writes(key.relid);

	values[0] = qs_store_value(&row, "built_at", TIMESTAMPTZOID);
	values[1] = qs_store_value(&row, "table_rows", FLOAT8OID);
	values[2] = qs_store_value(&row, "sample_rows", INT4OID);
	values[3] = qs_store_value(&row, "pairs", INT4OID);
	values[4] = qs_store_value(&row, "retired", INT2ARRAYOID);
	values[5] = Int32GetDatum(size_of(&row, "data", BYTEAOID) + size_of(&row, "join_keys", TEXTOID));
	values[6] = Float8GetDatum(qs_staleness(&row));
	result = heap_form_tuple(BlessTupleDesc(descriptor), values, nulls);
	qs_store_end(&row);
	return HeapTupleGetDatum(result);
}

/* quotsel._stored_fault(rel, inherited): why the planner would ignore that synopsis, or NULL. */
Datum
qs_stored_fault(PG_FUNCTION_ARGS)
{
	QsTableKey	key = {PG_GETARG_OID(0), PG_GETARG_BOOL(1)};
	QsStoreScan row;
	bytea	   *data;
	text	   *fault;

	if (!may_look_at(key.relid) || !qs_find_synopsis(&row, key))
		PG_RETURN_NULL();
	data = DatumGetByteaPCopy(qs_store_value(&row, "data", BYTEAOID));
	qs_store_end(&row);
	if ((fault = qs_python_synopsis_fault(data)) == NULL)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(fault);
}

/*
 * quotsel._may_log(rel, inherited, bytes): may the worker write a synopsis of
 * this size to the WAL?  The table's own writes since the last one must have
 * taken twice as much, and the server's recent WAL must cover it too.
 */
Datum
qs_may_log(PG_FUNCTION_ARGS)
{
	QsTableKey	key = {PG_GETARG_OID(0), PG_GETARG_BOOL(1)};
	double		bytes = PG_GETARG_INT64(2);
	double		written = -1;
	QsStoreScan row;

	/* An unlogged table's writes take no WAL, and its rows are on no standby. */
	if (get_rel_persistence(key.relid) != RELPERSISTENCE_PERMANENT)
		PG_RETURN_BOOL(false);
	if (qs_find_logged_synopsis(&row, key))
	{
		if (!qs_has_retired_column(&row))
			written = qs_rows_written(&row);
		qs_store_end(&row);
	}
	PG_RETURN_BOOL((written < 0 || written * LEAST_WAL_PER_ROW >= 2 * bytes) && qs_spend_wal(bytes));
}
