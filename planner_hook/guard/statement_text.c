/*
 * statement_text.c
 *	  A statement's text for the ledger, with $n for each constant as in pg_stat_statements.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "parser/scanner.h"
#include "utils/guc.h"

#include "guard/guard.h"

#define GAP " ... "

/* Planning folds a query's constants, so call this before.  The query keeps the queryid that it has. */
JumbleState *
qs_find_constants(Query *query, const char *text, uint64 *queryid)
{
	uint64		own = query->queryId;
	JumbleState *constants = qs_jumble(query, text);

	*queryid = query->queryId;
	query->queryId = own;
	return constants;
}

static int
by_location(const void *a, const void *b)
{
	return ((const LocationLen *) a)->location - ((const LocationLen *) b)->location;
}

/*
 * Copy a statement, which began at that offset of its text, token by token.  The
 * scanner ends each token with a zero byte in its own copy, which shows its length.
 */
static void
replace_constants(StringInfo result, const char *statement, int offset, JumbleState *constants)
{
	LocationLen *next = constants->clocations;
	LocationLen *end = next + constants->clocations_count;
	int			number = qs_last_parameter(constants);
	int			length = strlen(statement);
	int			copied = 0;
	core_yy_extra_type extra;
	core_yyscan_t scanner = scanner_init(statement, &extra, &ScanKeywords, ScanKeywordTokens);
	core_YYSTYPE value;
	YYLTYPE		start;

	extra.escape_string_warning = false;
	qsort(next, end - next, sizeof(LocationLen), by_location);
	while (core_yylex(&value, &start, scanner) != 0)
	{
		while (next < end && (next->location - offset < start || qs_is_kept_parameter(constants, next)))
			next++;
		if (next == end || next->location - offset != start || start < copied)
			continue;
		appendBinaryStringInfo(result, statement + copied, start - copied);
		appendStringInfo(result, "$%d%s", ++number, qs_is_list(next) ? " /*, ... */" : "");

		/* A negative number is two tokens. */
		if (!qs_is_list(next) && statement[start] == '-' && core_yylex(&value, &start, scanner) == 0)
			break;
		copied = Min(start + (qs_is_list(next) ? next->length : (int) strlen(extra.scanbuf + start)), length);
	}
	scanner_finish(scanner);
	appendStringInfoString(result, statement + copied);
}

/* The start of a long statement is often just its columns, so keep its end too. */
char *
qs_shortened_text(char *text)
{
	int			length = strlen(text);
	int			half = (QS_TEXT_BYTES - sizeof(GAP)) / 2 - MAX_MULTIBYTE_CHAR_LEN;

	if (length < QS_TEXT_BYTES)
		return text;
	return psprintf("%.*s" GAP "%s", pg_mbcliplen(text, length, half), text,
					text + pg_mbcliplen(text, length, length - half));
}

/* Return the text of one statement, or NULL if it is inside an EXPLAIN.  This may fail. */
char *
qs_statement_text(const char *text, int location, int length, JumbleState *constants)
{
	StringInfoData result;
	const char *statement;
	int			level = client_min_messages;

	/* A function's body may have been stored as a tree. */
	if (text == NULL || location + length > (int) strlen(text))
		return "";
	statement = CleanQuerytext(text, &location, &length);
	if (pg_strncasecmp(statement, "explain", strlen("explain")) == 0)
		return NULL;
	initStringInfo(&result);

	/* The scanner would repeat its notices.  qs_silently() would add a tenth to a short statement's first call. */
	client_min_messages = ERROR;
	PG_TRY();
	{
		replace_constants(&result, pnstrdup(statement, length), location, constants);
	}
	PG_FINALLY();
	{
		client_min_messages = level;
	}
	PG_END_TRY();
	return result.data;
}
