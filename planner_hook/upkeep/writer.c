/*
 * writer.c
 *	  The only way to change what is stored.
 *
 * Python's writer runs as the owner of the extension's tables.  Whoever calls
 * it on a user's behalf must have checked that user's privileges.  It runs in
 * silence, since that user need not be allowed to read what it stores.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/inval.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_lock);

typedef struct Job
{
	const char *action;
	Oid			relid;
	const char *arguments;
	const char *observations;
	char	   *result;
} Job;

static void
call_python(void *arg)
{
	Job		   *job = arg;

	job->result = qs_python_write(job->action, job->relid, job->arguments, job->observations);
}

/* arguments may come from a user.  observations never does. */
char *
qs_write(const char *action, Oid relid, const char *arguments, const char *observations)
{
	Job			job = {action, relid, arguments, observations};
	QsIdentity	before;

	if (!qs_extension_exists())
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_OBJECT), errmsg("extension \"pg_quotsel\" does not exist")));

	before = qs_become(qs_table_owner(qs_store_registry()), 0);
	qs_python_start();
	qs_silently(call_python, &job);
	qs_resume(before);
	return job.result;
}

static void
run_job(void *arg)
{
	Job	   *job = arg;

	qs_giving_way = true;
	PG_TRY();
	{
		job->result = qs_write(job->action, job->relid, NULL, job->observations);
	}
	PG_FINALLY();
	{
		qs_giving_way = false;
	}
	PG_END_TRY();
}

/* For upkeep on the back of someone else's statement, which must not fail for it. */
char *
qs_try_writing(const char *action, Oid relid, const char *observations)
{
	Job			job = {action, relid, NULL, observations};
	char	   *error = qs_catch(run_job, &job);

	if (error != NULL)
		ereport(WARNING,
				(errmsg("pg_quotsel could not finish \"%s\": %s", action, error),
				 errhint("SELECT * FROM quotsel.doctor() shows what needs mending.")));
	return job.result;
}

/*
 * quotsel._lock(rel, part, wait): until the transaction ends, keep other writers
 * from one part of a table's state, or with a negative part keep the table from
 * being altered.  Return false if the table is gone, or busy when not waiting.
 */
Datum
qs_lock(PG_FUNCTION_ARGS)
{
	Oid			relid = PG_GETARG_OID(0);
	bool		wait = PG_GETARG_BOOL(2);
	LOCKTAG		tag;

	if (!qs_extension_exists())
		PG_RETURN_BOOL(false);
	if (PG_GETARG_INT32(1) >= 0)
	{
		SET_LOCKTAG_OBJECT(tag, MyDatabaseId, qs_store_registry(), relid, PG_GETARG_INT32(1));
		if (LockAcquire(&tag, ExclusiveLock, false, !wait) == LOCKACQUIRE_NOT_AVAIL)
			PG_RETURN_BOOL(false);
		AcceptInvalidationMessages();
	}
	else if (wait)
		LockRelationOid(relid, AccessShareLock);
	else if (!ConditionalLockRelationOid(relid, AccessShareLock))
		PG_RETURN_BOOL(false);
	PG_RETURN_BOOL(OidIsValid(qs_table_owner(relid)));
}
