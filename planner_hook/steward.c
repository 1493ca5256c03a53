/*
 * steward.c
 *	  The only way to change what is stored.
 *
 * Python's steward writes the extension's tables as their owner.  Users reach
 * it through the functions here, which check that they own the table, and
 * which turn their text into plain data while privileges are still theirs.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"

#include "planning.h"

PG_FUNCTION_INFO_V1(qs_manage);
PG_FUNCTION_INFO_V1(qs_learn);
PG_FUNCTION_INFO_V1(qs_lock);

bool		qs_enabled_temporary_table = false;

typedef struct Errand
{
	const char *action;
	Oid			relid;
	const char *observations;
	char	   *result;
} Errand;

/* arguments may come from a user.  observations never does. */
static char *
steward(const char *action, Oid relid, const char *arguments, const char *observations)
{
	QsIdentity	before;
	char	   *result;

	if (!qs_extension_exists())
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_OBJECT), errmsg("extension \"pg_quotsel\" does not exist")));

	before = qs_become(qs_table_owner(qs_store_registry()), 0);
	result = qs_python_steward(action, relid, arguments, observations);
	qs_resume(before);
	return result;
}

static void
run_errand(void *arg)
{
	Errand	   *errand = arg;

	errand->result = steward(errand->action, errand->relid, NULL, errand->observations);
}

/* For upkeep on the back of someone else's statement, which must not fail for it. */
char *
qs_steward_try(const char *action, Oid relid, const char *observations)
{
	Errand		errand = {action, relid, observations};
	char	   *error = qs_guard(run_errand, &errand);

	if (error != NULL)
		ereport(WARNING,
				(errmsg("pg_quotsel could not finish \"%s\": %s", action, error),
				 errhint("SELECT * FROM quotsel.doctor() shows what needs mending.")));
	return errand.result;
}

static void
check_owner(Oid relid)
{
	if (!qs_owns_table(relid, GetUserId()))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(get_rel_relkind(relid)),
					   get_rel_name(relid));
}

/* Check before locking, so that a stranger cannot make others queue, and again after. */
static void
open_own_table(Oid relid)
{
	char		kind;

	qs_table_name(relid);
	check_owner(relid);
	LockRelationOid(relid, AccessShareLock);
	check_owner(relid);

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
 * Describe a predicate just as the planner will see it, by planning it.  That
 * can run functions, so it is done as the table's owner: a superuser who
 * restores a dump lends no privileges to the predicates in it.  Policies that
 * the owner forces on itself, and may lift, must not join the predicate.
 */
static char *
describe_predicate(Oid relid, const char *predicate)
{
	QsIdentity	before = qs_become(qs_table_owner(relid), SECURITY_NOFORCE_RLS);
	QsPlanning	planning = {.passive = true, .learner = GetUserId()};
	char	   *sql = qs_filter_query(relid, predicate);
	Query	   *query = qs_analyze_statement(sql);
	char	   *description = NULL;

	if (!query->hasSubLinks)
		qs_plan(&planning, query, sql, 0);
	if (planning.levels != NIL)
		description = qs_describe_count(llast(planning.levels), bms_make_singleton(1));
	qs_resume(before);

	if (description == NULL)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("predicate cannot be stored: \"%s\"", predicate),
				 errdetail("Each of its clauses must depend on the table's own columns, "
						   "with no subquery or volatile function.")));
	return psprintf("{%s}", description);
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
	open_own_table(relid);
	qs_enabled_temporary_table |= get_rel_persistence(relid) == RELPERSISTENCE_TEMP;

	if (strcmp(action, "set_rows") == 0 || strcmp(action, "forget") == 0)
		require_enabled(relid);
	else if (strcmp(action, "enable") != 0 && strcmp(action, "disable") != 0 &&
			 strcmp(action, "needs_analyze") != 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("unknown action \"%s\"", action)));

	if (!PG_ARGISNULL(3))
		description = describe_predicate(relid, text_to_cstring(PG_GETARG_TEXT_PP(3)));

	result = steward(action, relid, text_to_cstring(PG_GETARG_TEXT_PP(2)), description);
	if (result == NULL)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(result));
}

/* Refuse before running a query from which the caller could learn nothing. */
static void
require_own_enabled_table(const QsPlanning *planning)
{
	Oid			someone_elses = InvalidOid;
	ListCell   *cell;

	foreach(cell, planning->levels)
	{
		QsLevel    *level = lfirst(cell);

		for (int rti = 1; rti < level->nscans; rti++)
		{
			QsScan	   *scan = level->scans[rti];

			if (scan == NULL || scan->table == NULL)
				continue;
			if (qs_owns_table(scan->rte->relid, planning->learner))
				return;
			someone_elses = scan->rte->relid;
		}
	}

	if (OidIsValid(someone_elses))
		check_owner(someone_elses);
	ereport(ERROR,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("the query reads no enabled table"),
			 errhint("Call quotsel.enable() on its tables first.")));
}

/* quotsel._learn(query): run it read-only as the caller, and store its counts. */
Datum
qs_learn(PG_FUNCTION_ARGS)
{
	char	   *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
	QsPlanning	planning = {.learning = true, .learner = GetUserId()};
	PlannedStmt *statement;
	QueryDesc  *running;
	Query	   *query;
	char	   *counts;
	int			guc_level;

	PreventCommandIfReadOnly("quotsel.learn()");
	guc_level = NewGUCNestLevel();
	set_config_option("transaction_read_only", "on", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE,
					  true, 0, false);

	query = qs_analyze_statement(sql);
	if (query->commandType != CMD_SELECT || query->hasModifyingCTE || query->hasForUpdate)
		ereport(ERROR,
				(errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
				 errmsg("quotsel.learn() runs only a SELECT that neither writes nor locks rows")));

	/* With no workers, every node sees all of its rows. */
	statement = qs_plan(&planning, query, sql, 0);
	require_own_enabled_table(&planning);

	running = qs_start_statement(statement, sql, 0);
	qs_run_to_end(running);
	ExecutorFinish(running);
	counts = qs_counts_seen(running, 1);
	qs_end_statement(running);
	AtEOXact_GUC(false, guc_level);

	PG_RETURN_TEXT_P(cstring_to_text(counts != NULL ? steward("learn", InvalidOid, NULL, counts) : "[]"));
}

/*
 * quotsel._lock(rel, part, wait): keep a table from being altered, and other
 * stewards from one part of its state unless that is negative, until the
 * transaction ends.  Return false if the table is gone, or busy when not waiting.
 */
Datum
qs_lock(PG_FUNCTION_ARGS)
{
	Oid			relid = PG_GETARG_OID(0);
	bool		wait = PG_GETARG_BOOL(2);
	LOCKTAG		tag;

	if (wait)
		LockRelationOid(relid, AccessShareLock);
	else if (!ConditionalLockRelationOid(relid, AccessShareLock))
		PG_RETURN_BOOL(false);
	if (!qs_extension_exists() || !OidIsValid(qs_table_owner(relid)))
		PG_RETURN_BOOL(false);

	if (PG_GETARG_INT32(1) < 0)
		PG_RETURN_BOOL(true);

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, qs_store_registry(), relid, PG_GETARG_INT32(1));
	if (LockAcquire(&tag, ExclusiveLock, false, !wait) == LOCKACQUIRE_NOT_AVAIL)
		PG_RETURN_BOOL(false);
	AcceptInvalidationMessages();
	PG_RETURN_BOOL(true);
}
