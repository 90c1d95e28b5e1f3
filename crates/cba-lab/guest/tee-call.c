/*
 * Makes calls to a TA in one session, with any parameters, valid or not.
 *
 *     tee-call UUID COMMAND [PARAMETER...] [then COMMAND [PARAMETER...]]...
 *
 * A parameter is none, value=N, value-out, value-inout, in=FILE, out=SIZE, inout=SIZE or null=SIZE.
 * It prints "open CODE" or, for each call, "invoke CODE" and a line for each output: a value, or
 * a memref's size and its content in hex.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tee_client_api.h>

enum { MAX_INPUT = 4 << 20 };

static void fail(const char *what)
{
	fprintf(stderr, "tee-call: %s\n", what);
	exit(2);
}

static TEEC_UUID parse_uuid(const char *text)
{
	TEEC_UUID id;
	uint8_t *n = id.clockSeqAndNode;

	if (sscanf(text, "%8x-%4hx-%4hx-%2hhx%2hhx-%2hhx%2hhx%2hhx%2hhx%2hhx%2hhx", &id.timeLow, &id.timeMid,
		   &id.timeHiAndVersion, n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7) != 11)
		fail("bad UUID");
	return id;
}

/* Fills in one parameter, and returns its type. */
static uint32_t parse_parameter(const char *text, TEEC_Parameter *parameter)
{
	TEEC_TempMemoryReference *memory = &parameter->tmpref;

	if (!strcmp(text, "none"))
		return TEEC_NONE;
	if (!strcmp(text, "value-out"))
		return TEEC_VALUE_OUTPUT;
	if (!strcmp(text, "value-inout"))
		return TEEC_VALUE_INOUT;
	if (sscanf(text, "value=%u", &parameter->value.a) == 1)
		return TEEC_VALUE_INPUT;
	if (sscanf(text, "null=%zu", &memory->size) == 1)
		return TEEC_MEMREF_TEMP_OUTPUT;
	if (sscanf(text, "out=%zu", &memory->size) == 1 || sscanf(text, "inout=%zu", &memory->size) == 1) {
		memory->buffer = calloc(memory->size + 1, 1);
		return text[0] == 'o' ? TEEC_MEMREF_TEMP_OUTPUT : TEEC_MEMREF_TEMP_INOUT;
	}
	FILE *file = strncmp(text, "in=", 3) ? NULL : fopen(text + 3, "rb");
	if (!file)
		fail("bad parameter");
	memory->buffer = malloc(MAX_INPUT);
	memory->size = fread(memory->buffer, 1, MAX_INPUT, file);
	memory->buffer = realloc(memory->buffer, memory->size + 1);
	fclose(file);
	return TEEC_MEMREF_TEMP_INPUT;
}

static void print_output(uint32_t type, const TEEC_Parameter *parameter, TEEC_Result result)
{
	if (type == TEEC_VALUE_OUTPUT)
		printf("%u\n", parameter->value.a);
	if (type != TEEC_MEMREF_TEMP_OUTPUT)
		return;
	printf("%zu ", parameter->tmpref.size);
	for (size_t i = 0; result == TEEC_SUCCESS && i < parameter->tmpref.size; i++)
		printf("%02x", ((const uint8_t *)parameter->tmpref.buffer)[i]);
	putchar('\n');
}

/* Makes the call that `words` begin with, and returns the words of the next. */
static char **call(TEEC_Session *session, char **words)
{
	TEEC_Operation operation = { 0 };
	uint32_t command = strtoul(*words++, NULL, 0);

	for (int i = 0; *words && strcmp(*words, "then"); i++) {
		if (i == 4)
			fail("too many parameters");
		operation.paramTypes |= parse_parameter(*words++, &operation.params[i]) << 4 * i;
	}
	TEEC_Result result = TEEC_InvokeCommand(session, command, &operation, NULL);
	printf("invoke %x\n", result);
	for (int i = 0; i < 4; i++)
		print_output(TEEC_PARAM_TYPE_GET(operation.paramTypes, i), &operation.params[i], result);
	return *words ? words + 1 : words;
}

int main(int argc, char **argv)
{
	TEEC_Context context;
	TEEC_Session session;

	if (argc < 3)
		fail("usage: tee-call UUID COMMAND [PARAMETER...] [then COMMAND [PARAMETER...]]...");
	TEEC_UUID uuid = parse_uuid(argv[1]);
	if (TEEC_InitializeContext(NULL, &context) != TEEC_SUCCESS)
		fail("no TEE");

	TEEC_Result result = TEEC_OpenSession(&context, &session, &uuid, TEEC_LOGIN_PUBLIC, NULL, NULL, NULL);
	if (result != TEEC_SUCCESS) {
		printf("open %x\n", result);
		return 0;
	}
	for (char **words = argv + 2; *words;)
		words = call(&session, words);
	TEEC_CloseSession(&session);
	TEEC_FinalizeContext(&context);
	return 0;
}
