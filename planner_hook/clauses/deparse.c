/*
 * deparse.c
 *	  Writing clauses, and the query that counts a scan or a join, as SQL.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "common/string.h"
#include "mb/pg_wchar.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parser.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"

#include "clauses/clauses.h"

/*
 * Python takes only valid text, and a SQL_ASCII database may have any bytes.  So
 * there, write the string constants that have high ones with escapes.
 */
static char *
deparse_for_python(Node *expression, List *context, bool qualified)
{
	char	   *sql = deparse_expression(expression, context, qualified, false);
	StringInfoData escaped;
	char		quote = 0;

	if (GetDatabaseEncoding() != PG_SQL_ASCII || !standard_conforming_strings || pg_is_ascii(sql))
		return sql;
	initStringInfo(&escaped);
	for (const char *next = sql; *next != '\0'; next++)
	{
		/* A doubled quote ends a constant and begins it again, and needs no second E. */
		if (*next == '\'' && quote == 0 && (next == sql || next[-1] != '\''))
			appendStringInfoChar(&escaped, 'E');
		if ((*next == '\'' || *next == '"') && (quote == 0 || quote == *next))
			quote = quote == 0 ? *next : 0;
		if (quote == '\'' && (IS_HIGHBIT_SET(*next) || *next == '\\'))
			appendStringInfo(&escaped, "\\%03o", (unsigned char) *next);
		else
			appendStringInfoChar(&escaped, *next);
	}
	return escaped.data;
}

/* Make constants read and print the same in any session, until the caller's level of settings ends. */
void
qs_use_template_settings(void)
{
	static const char *const settings[][2] = {
		{"search_path", "pg_catalog, pg_temp"}, {"datestyle", "ISO"}, {"intervalstyle", "postgres"},
		{"extra_float_digits", "3"}, {"standard_conforming_strings", "on"},
		{"quote_all_identifiers", "off"},
	};

	for (size_t i = 0; i < lengthof(settings); i++)
		set_config_option(settings[i][0], settings[i][1], PGC_USERSET, PGC_S_SESSION,
						  GUC_ACTION_SAVE, true, 0, false);
}

/* Write a storable clause for storage, with $n for column n so that renaming one needs no rewriting. */
char *
qs_clause_template(Expr *clause)
{
	int			guc_level = NewGUCNestLevel();
	char	   *text;

	qs_use_template_settings();
	text = deparse_for_python(qs_vars_to_params((Node *) clause, PARAM_EXTERN), NIL, false);
	AtEOXact_GUC(true, guc_level);
	return text;
}

/* Name the level's relations as EXPLAIN would, but their columns as the catalog does. */
static void
make_context(QsLevel *level)
{
	PlannerInfo *root = level->root;
	PlannedStmt *statement = makeNode(PlannedStmt);
	Bitmapset  *used = NULL;
	List	   *names;

	for (int rti = 1; rti < root->simple_rel_array_size; rti++)
	{
		RangeTblEntry *real = root->simple_rte_array[rti];
		RangeTblEntry *plain = makeNode(RangeTblEntry);

		plain->rtekind = real != NULL && real->rtekind == RTE_RELATION ? RTE_RELATION : RTE_RESULT;
		plain->relid = plain->rtekind == RTE_RELATION ? real->relid : InvalidOid;
		plain->alias = plain->eref = makeAlias(real != NULL ? real->eref->aliasname : "", NIL);
		statement->rtable = lappend(statement->rtable, plain);
		if (root->simple_rel_array[rti] != NULL)
			used = bms_add_member(used, rti);
	}
	names = select_rtable_names_for_explain(statement->rtable, used);
	level->deparse_context = deparse_context_for_plan_tree(statement, names);
	level->names = names;
}

static char *
alias_of(QsLevel *level, int rti)
{
	if (level->names == NIL)
		make_context(level);
	return list_nth(level->names, rti - 1);
}

List *
qs_aliases(QsLevel *level, Relids relids)
{
	List	   *aliases = NIL;
	int			rti = -1;

	while ((rti = bms_next_member(relids, rti)) >= 0)
		aliases = lappend(aliases, alias_of(level, rti));
	return aliases;
}

/* Make each column print as itself, and find what has no SQL outside its query. */
static bool
prepare_to_print(Node *node, PlannerInfo *root)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var))
	{
		Var		   *var = (Var *) node;

		var->varnosyn = var->varno;
		var->varattnosyn = var->varattno;
		return var->varlevelsup > 0 || root->simple_rte_array[var->varno]->rtekind != RTE_RELATION;
	}
	return IsA(node, Param) || IsA(node, SubPlan) || IsA(node, AlternativeSubPlan) ||
		IsA(node, PlaceHolderVar) || IsA(node, CurrentOfExpr) ||
		expression_tree_walker(node, prepare_to_print, root);
}

/* Return NULL if the expression needs the rest of its query. */
char *
qs_expression_text(QsLevel *level, Node *expression, bool qualified)
{
	expression = copyObject(expression);
	if (prepare_to_print(expression, level->root))
		return NULL;
	if (level->names == NIL)
		make_context(level);
	return deparse_for_python(expression, level->deparse_context, qualified);
}

char *
qs_predicate_text(QsScan *scan, const QsPredicate *predicate)
{
	StringInfoData text;
	ListCell   *cell;

	initStringInfo(&text);
	foreach(cell, predicate->rinfos)
	{
		RestrictInfo *rinfo = lfirst(cell);
		char	   *clause = qs_expression_text(scan->level, (Node *) rinfo->clause, false);

		appendStringInfo(&text, "%s%s", text.len > 0 ? " AND " : "",
						 clause != NULL ? clause : "(a parameter or subquery)");
	}
	return text.data;
}

static List *
add_clause_texts(QsLevel *level, List *texts, List *rinfos)
{
	ListCell   *cell;

	foreach(cell, rinfos)
	{
		RestrictInfo *rinfo = lfirst(cell);

		texts = lappend(texts, qs_expression_text(level, (Node *) rinfo->clause, true));
	}
	return texts;
}

/* Return the conditions on some tables, with NULL for each that cannot be written. */
static List *
conditions_on(QsLevel *level, Relids relids)
{
	PlannerInfo *root = level->root;
	List	   *texts = add_clause_texts(level, NIL, qs_clauses_within(root, relids));
	ListCell   *cell;
	int			rti = -1;

	foreach(cell, root->eq_classes)
	{
		List	   *equated = qs_equated_within(root, lfirst(cell), relids);

		for (int i = 1; i < list_length(equated); i++)
		{
			char	   *left = qs_expression_text(level, list_nth(equated, i - 1), true);
			char	   *right = qs_expression_text(level, list_nth(equated, i), true);

			texts = lappend(texts, left && right ? psprintf("(%s = %s)", left, right) : NULL);
		}
	}
	while ((rti = bms_next_member(relids, rti)) >= 0)
		texts = add_clause_texts(level, texts, root->simple_rel_array[rti]->baserestrictinfo);
	return texts;
}

/* Return NULL unless these are tables, joined by inner joins on conditions of their own. */
static char *
from_and_where(QsLevel *level, Relids relids)
{
	const char *separator = "FROM";
	StringInfoData query;
	List	   *conditions;
	ListCell   *cell;
	int			rti = -1;

	if (bms_num_members(relids) > 1 && qs_has_special_join(level->root, relids))
		return NULL;

	initStringInfo(&query);
	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		RangeTblEntry *rte = level->root->simple_rte_array[rti];

		if (rte->rtekind != RTE_RELATION || rte->tablesample != NULL ||
			!bms_is_empty(level->root->simple_rel_array[rti]->lateral_relids))
			return NULL;
		appendStringInfo(&query, "%s %s%s %s", separator,
						 !rte->inh && has_subclass(rte->relid) ? "ONLY " : "",
						 qs_table_name(rte->relid), quote_identifier(alias_of(level, rti)));
		separator = ",";
	}

	conditions = conditions_on(level, relids);
	foreach(cell, conditions)
	{
		if (lfirst(cell) == NULL)
			return NULL;
		appendStringInfo(&query, " %s %s", foreach_current_index(cell) == 0 ? "WHERE" : "AND",
						 (char *) lfirst(cell));
	}
	return query.data;
}

char *
qs_count_query(QsLevel *level, Relids relids)
{
	char	   *rows = from_and_where(level, relids);

	return rows != NULL ? psprintf("SELECT count(*) %s", rows) : NULL;
}

static bool
append_list(StringInfo query, QsLevel *level, const char *keyword, const char *separator, List *list)
{
	ListCell   *cell;

	foreach(cell, list)
	{
		char	   *text = qs_expression_text(level, lfirst(cell), true);

		if (text == NULL)
			return false;
		appendStringInfo(query, "%s%s", foreach_current_index(cell) == 0 ? keyword : separator, text);
	}
	return true;
}

/* Return a query that counts the groups of all a level's rows, or NULL if there can be none. */
char *
qs_groups_query(QsLevel *level, List *keys, List *having)
{
	char	   *rows = from_and_where(level, level->root->all_baserels);
	List	   *varying = NIL;
	StringInfoData query;
	ListCell   *cell;

	/* In GROUP BY, a constant would be taken for a position. */
	foreach(cell, keys)
		if (contain_var_clause(lfirst(cell)))
			varying = lappend(varying, lfirst(cell));
	if (rows == NULL || varying == NIL)
		return NULL;

	initStringInfo(&query);
	appendStringInfo(&query, "SELECT count(*) FROM (SELECT %s", rows);
	if (!append_list(&query, level, " GROUP BY ", ", ", varying) ||
		!append_list(&query, level, " HAVING ", " AND ", having))
		return NULL;
	appendStringInfoString(&query, ") AS groups");
	return query.data;
}
