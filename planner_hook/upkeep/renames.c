/*
 * renames.c
 *	  Keeping stored facts right when something that their text names is renamed.
 *
 * Columns are stored by number, but labels, types, functions and schemas by
 * name.  So a fact is parsed before the rename, and written again after it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "parser/parse_collate.h"
#include "parser/parse_expr.h"
#include "parser/parser.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "upkeep/upkeep.h"

#define PARSE_MILLISECONDS 1000

typedef struct Parsed
{
	Oid			relid;
	char	   *text;
	List	   *clauses;
} Parsed;

/* Return the last part of an object's name, as the grammar gives it for any kind. */
static const char *
last_name(Node *object)
{
	if (object != NULL && IsA(object, ObjectWithArgs))
		object = (Node *) ((ObjectWithArgs *) object)->objname;
	if (object != NULL && IsA(object, List))
		object = llast((List *) object);
	return object != NULL && IsA(object, String) ? strVal(object) : NULL;
}

/* Return a name that a fact may spell, if the statement changes one. */
static const char *
old_name(Node *statement)
{
	RenameStmt *rename = (RenameStmt *) statement;

	if (IsA(statement, AlterEnumStmt))
		return ((AlterEnumStmt *) statement)->oldVal;

	/* The objects of an extension have names of their own. */
	if (IsA(statement, AlterObjectSchemaStmt))
		return ((AlterObjectSchemaStmt *) statement)->objectType == OBJECT_EXTENSION ? "." :
			last_name(((AlterObjectSchemaStmt *) statement)->object);
	if (!IsA(statement, RenameStmt))
		return NULL;
	return rename->renameType == OBJECT_SCHEMA || rename->renameType == OBJECT_ATTRIBUTE ? rename->subname :
		last_name(rename->object);
}

static Node *
column_for_parameter(ParseState *parser, ParamRef *parameter)
{
	Oid			type;
	int32		typmod;
	Oid			collation;

	get_atttypetypmodcoll(((Parsed *) parser->p_ref_hook_state)->relid, parameter->number, &type, &typmod, &collation);
	return (Node *) makeVar(1, parameter->number, type, typmod, collation, 0);
}

static void
parse_text(void *arg)
{
	Parsed	   *fact = arg;
	ParseState *parser = make_parsestate(NULL);
	SelectStmt *select;
	Node	   *conjunct;

	qs_use_template_settings();
	select = castNode(SelectStmt, linitial_node(RawStmt, raw_parser(fact->text, RAW_PARSE_PLPGSQL_EXPR))->stmt);
	parser->p_paramref_hook = column_for_parameter;
	parser->p_ref_hook_state = fact;
	conjunct = transformExpr(parser, linitial_node(ResTarget, select->targetList)->val, EXPR_KIND_CHECK_CONSTRAINT);
	assign_expr_collations(parser, conjunct);
	fact->clauses = make_ands_implicit((Expr *) conjunct);
}

/* Reading a constant can run a domain's checks, so it is done as the table's owner, and in silence. */
static void
parse_fact(void *arg)
{
	QsIdentity	before = qs_become(qs_table_owner(((Parsed *) arg)->relid), 0);
	bool		timed_out;

	qs_confine(parse_text, arg, PARSE_MILLISECONDS, PG_INT32_MAX, &timed_out);
	qs_resume(before);
}

static char *
text_of(QsStoreScan *row)
{
	return TextDatumGetCString(qs_store_value(row, "conjunct", TEXTOID));
}

/* Return the declared facts that may name what a statement is about to rename. */
List *
qs_before_rename(Node *statement)
{
	const char *name = old_name(statement);
	List	   *found = NIL;
	char	   *start;
	QsStoreScan scan;
	ListCell   *cell;

	if (name == NULL)
		return NIL;

	/* The rest may be escaped. */
	start = pstrdup(name);
	for (char *next = start; *next != '\0'; next++)
		if (IS_HIGHBIT_SET(*next) || strchr("'\"\\", *next) != NULL)
			*next = '\0';

	qs_store_begin(&scan, "_facts", InvalidOid);
	while (qs_store_next(&scan))
		if (DatumGetBool(qs_store_value(&scan, "declared", BOOLOID)) && strstr(text_of(&scan), start) != NULL)
		{
			Parsed	   *fact = palloc0(sizeof(Parsed));

			fact->relid = DatumGetObjectId(qs_store_value(&scan, "rel", REGCLASSOID));
			fact->text = text_of(&scan);
			found = lappend(found, fact);
		}
	qs_store_end(&scan);

	foreach(cell, found)
		if (qs_catch(parse_fact, lfirst(cell)) != NULL)
			found = foreach_delete_current(found, cell);
	return found;
}

static void
respell(const Parsed *fact)
{
	StringInfoData text;
	QsStoreScan scan;
	ListCell   *cell;

	initStringInfo(&text);
	foreach(cell, fact->clauses)
		appendStringInfo(&text, "%s%s", text.len > 0 ? " AND " : "", qs_clause_template(lfirst(cell)));
	if (strcmp(text.data, fact->text) == 0)
		return;

	qs_store_begin_erasing(&scan, "_facts", fact->relid);
	while (qs_store_next(&scan))
		if (strcmp(text_of(&scan), fact->text) == 0 &&
			!qs_store_update(&scan, "conjunct", CStringGetTextDatum(text.data)))
			ereport(WARNING,
					(errmsg("a count that was declared for %s keeps the old name", qs_table_name(fact->relid)),
					 errdetail("Another transaction is changing it."), errhint("Declare it again.")));
	qs_store_end(&scan);
}

void
qs_after_rename(List *facts)
{
	ListCell   *cell;

	foreach(cell, facts)
		respell(lfirst(cell));
	CommandCounterIncrement();
}
