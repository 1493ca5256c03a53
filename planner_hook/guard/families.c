/*
 * families.c
 *	  Judging as one the statements that differ only in the length of an IN list.
 *
 * Before PostgreSQL 18 each length has its own queryid, and an ORM makes so many
 * that few would get the calls for a verdict.  So they share one more entry,
 * which is not shown.  It gets all their calls, and has their trials and verdict.
 */
#include "postgres.h"

#include "common/hashfn.h"

#include "guard/guard.h"

#define OPENING " IN ("

/* Return what follows a parameter's number, such as "::integer", up to the end of its element. */
static const char *
element_suffix(const char *parameter, size_t *length)
{
	const char *suffix = parameter + 1 + strspn(parameter + 1, "0123456789");

	*length = strcspn(suffix, ",()$");
	return suffix;
}

/* Skip the elements that are written like the first. */
static const char *
skip_list(const char *first)
{
	size_t		length;
	const char *suffix = element_suffix(first, &length);
	const char *end = suffix + length;

	while (*end == ',')
	{
		const char *next = end + 1 + strspn(end + 1, " \n");
		size_t		next_length;

		if (*next != '$')
			break;
		next = element_suffix(next, &next_length);
		if (next_length != length || memcmp(next, suffix, length) != 0)
			break;
		end = next + length;
	}
	return end;
}

/* Return the number that stands for a queryid in a family's entry, or 0.  The text has $n for its constants. */
uint64
qs_family_of(const char *text, const PlannedStmt *plan)
{
	StringInfoData shape;
	bool		has_list = false;

	if (strstr(text, "($") == NULL || plan->relationOids == NIL)
		return 0;
	initStringInfo(&shape);
	for (const char *next = text; *next != '\0';)
	{
		appendStringInfoCharMacro(&shape, *next);
		if (*next != '$')
			next++;
		else if ((size_t) (next - text) >= strlen(OPENING) && pg_strncasecmp(next - strlen(OPENING), OPENING, strlen(OPENING)) == 0)
		{
			next = skip_list(next);
			has_list = true;
		}
		else
			next += 1 + strspn(next + 1, "0123456789");
	}

	/* Under another search_path, the same text reads other tables. */
	return has_list ? hash_bytes_extended((unsigned char *) shape.data, shape.len, linitial_oid(plan->relationOids)) | 1 : 0;
}

/* Given own_key, find the rest.  deciding stays NULL if the ledger lacks either entry. */
pg_attribute_hot void
qs_find_entries(QsEntries *entries)
{
	uint64		family;

	entries->deciding = entries->own = qs_find_entry(&entries->own_key);
	entries->deciding_key = entries->own_key;
	if (entries->own != NULL && (family = entries->own->statement.family) != 0)
	{
		entries->deciding_key.queryid = family;
		entries->deciding = qs_find_entry(&entries->deciding_key);
	}
}

static void
drop_if_member(const QsStatement *statement, const char *text, void *arg)
{
	const QsStatementKey *family = arg;

	if (statement->key.database == family->database && statement->family == family->queryid && !qs_is_family(statement))
		qs_drop_plans_everywhere(family->database, qs_query_tag(statement->key.queryid));
}

/* Have every connection make again its plans of a statement, or of a family's statements. */
void
qs_drop_decided_plans(QsStatementKey deciding, bool is_family)
{
	if (is_family)
		qs_visit_entries(drop_if_member, &deciding);
	else
		qs_drop_plans_everywhere(deciding.database, qs_query_tag(deciding.queryid));
}
