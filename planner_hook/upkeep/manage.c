/*
 * manage.c
 *	  The functions through which users ask the writer for a change.
 *
 * Those for a table check that the caller owns it, and turn the caller's text into
 * plain data while privileges are still theirs.
 */
#include "postgres.h"

#include "access/transam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_describe);
PG_FUNCTION_INFO_V1(qs_manage);
PG_FUNCTION_INFO_V1(qs_set_statement);

bool		qs_enabled_temporary_table = false;

void
qs_check_owner(Oid relid)
{
	if (!qs_owns_table(relid, GetUserId()))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(get_rel_relkind(relid)),
					   get_rel_name(relid));
}

/* Check before locking, so that a stranger cannot make others queue, and again after. */
void
qs_open_own_table(Oid relid)
{
	char		kind;

	qs_table_name(relid);
	qs_check_owner(relid);
	LockRelationOid(relid, AccessShareLock);
	qs_check_owner(relid);

	kind = get_rel_relkind(relid);
	if (relid < FirstNormalObjectId ||
		(kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE && kind != RELKIND_MATVIEW))
		ereport(ERROR,
				(errcode(ERRCODE_WRONG_OBJECT_TYPE),
				 errmsg("%s is not a user's table or materialized view", qs_table_name(relid))));
}

static void
require_enabled(Oid relid)
{
	if (!qs_extension_exists() || !OidIsValid(qs_first_enabled(qs_lineage(relid))))
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("table %s is not enabled", qs_table_name(relid)),
				 errhint("Call quotsel.enable() on it first.")));
}

/*
 * Describe the rows of a query's tables just as the planner will see them, by
 * planning it.  Return NULL if they cannot be.
 *
 * Planning can run functions, so it is done as one table's owner: a superuser
 * who restores a dump lends no privileges to the predicates in it.  Policies
 * that the owner forces on itself, and may lift, must not join the predicate.
 */
static char *
describe_query(Oid relid, const char *sql)
{
	QsIdentity	before = qs_become(qs_table_owner(relid), SECURITY_NOFORCE_RLS);
	QsPlanning	planning = {.passive = true, .learner = GetUserId()};
	Query	   *query = qs_analyze_statement(sql);
	char	   *description = NULL;

	if (!query->hasSubLinks)
		qs_plan(&planning, query, sql, 0);
	if (planning.levels != NIL)
	{
		QsLevel    *level = llast(planning.levels);

		description = qs_describe_count(level, level->root->all_baserels, NULL);
	}
	qs_resume(before);
	return description != NULL ? psprintf("{%s}", description) : NULL;
}

/* quotsel._describe(rel, query), with which an update of the extension gives facts new keys. */
Datum
qs_describe(PG_FUNCTION_ARGS)
{
	char	   *description = describe_query(PG_GETARG_OID(0), text_to_cstring(PG_GETARG_TEXT_PP(1)));

	if (description == NULL)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(description));
}

static char *
describe_predicate(Oid relid, const char *predicate)
{
	char	   *description = describe_query(relid, qs_filter_query(relid, predicate));

	if (description != NULL)
		return description;

	/* Another connection may have disabled the table while this one planned. */
	require_enabled(relid);
	ereport(ERROR,
			(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			 errmsg("predicate cannot be stored: \"%s\"", predicate),
			 errdetail("Each of its clauses must depend on the table's own columns, "
					   "with no subquery or volatile function.")));
}

/* PL/Python would send the table's name in UTF-8, whatever the database's encoding. */
static void
analyze_table(Oid relid)
{
	SPI_connect();
	if (SPI_execute(psprintf("ANALYZE %s", qs_table_name(relid)), false, 0) != SPI_OK_UTILITY)
		elog(ERROR, "could not analyze %s", qs_table_name(relid));
	SPI_finish();
}

/* quotsel._manage(rel, action, arguments, predicate) */
Datum
qs_manage(PG_FUNCTION_ARGS)
{
	Oid			relid;
	char	   *action;
	char	   *description = NULL;
	char	   *result;

	if (PG_ARGISNULL(0) || PG_ARGISNULL(1) || PG_ARGISNULL(2))
		ereport(ERROR, (errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("rel must not be null")));
	relid = PG_GETARG_OID(0);
	action = text_to_cstring(PG_GETARG_TEXT_PP(1));
	qs_open_own_table(relid);
	qs_enabled_temporary_table |= get_rel_persistence(relid) == RELPERSISTENCE_TEMP;

	if (strcmp(action, "analyze") == 0)
	{
		analyze_table(relid);
		PG_RETURN_NULL();
	}
	if (strcmp(action, "set_rows") == 0 || strcmp(action, "forget") == 0)
		require_enabled(relid);
	else if (strcmp(action, "enable") != 0 && strcmp(action, "disable") != 0 &&
			 strcmp(action, "needs_analyze") != 0 && strcmp(action, "refresh_referenced") != 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("unknown action \"%s\"", action)));

	if (!PG_ARGISNULL(3))
		description = describe_predicate(relid, text_to_cstring(PG_GETARG_TEXT_PP(3)));

	qs_note_new_facts();
	result = qs_write(action, relid, text_to_cstring(PG_GETARG_TEXT_PP(2)), description);
	if (result == NULL)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(result));
}

/* quotsel.set_statement(queryid, choice), for those who have been granted it. */
Datum
qs_set_statement(PG_FUNCTION_ARGS)
{
	char	   *choice;

	if (PG_ARGISNULL(0) || PG_ARGISNULL(1))
		ereport(ERROR,
				(errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("%s must not be null", PG_ARGISNULL(0) ? "queryid" : "choice")));
	choice = text_to_cstring(PG_GETARG_TEXT_PP(1));
	if (strcmp(choice, "postgres") != 0 && strcmp(choice, "quotsel") != 0 && strcmp(choice, "auto") != 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("choice must be postgres, quotsel or auto, not \"%s\"", choice)));
	if (PG_GETARG_INT64(0) == 0)
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("no statement has the queryid 0")));
	if (RecoveryInProgress())
		ereport(ERROR,
				(errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
				 errmsg("cannot execute quotsel.set_statement() on a standby"),
				 errhint("Call it on the primary, whose choices its standbys follow.")));
	PreventCommandIfReadOnly("quotsel.set_statement()");

	qs_begin_choosing();
	qs_write("choose", InvalidOid, psprintf("{\"queryid\":" INT64_FORMAT ",\"choice\":\"%s\"}", PG_GETARG_INT64(0), choice), NULL);

	/* Every plan that the guard follows depends on this table, so this reaches them all, on standbys too. */
	qs_invalidate_table(qs_store_table(QS_CHOICES));
	PG_RETURN_VOID();
}
