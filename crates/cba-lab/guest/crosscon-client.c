/*
 * A caller of CROSSCON's original TA. It knows the four original commands and nothing of CBA.
 *
 *     crosscon-client nonce | enroll | prove-early NONCE | prove-late NONCE | verify NONCE PROOF
 *
 * Nonces and proofs are hex. On a failure it prints the TEE's code and exits with 1.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tee_client_api.h>

enum { GET_NONCE, ENROLL, PROVE, VERIFY };
enum { NONCE_SIZE = 16, PROOF_BUFFER_SIZE = 512, PROOF_FIELD_SIZE = 128 };

static const TEEC_UUID ta = { 0xcf06c1aa, 0xd7e5, 0x48c5, { 0x87, 0x81, 0xb4, 0x71, 0x8f, 0xaf, 0xf7, 0xa3 } };

static void require(int condition, const char *complaint)
{
	if (!condition) {
		fprintf(stderr, "crosscon-client: %s\n", complaint);
		exit(2);
	}
}

/* Every command gets a new context and session. */
static void call(uint32_t command, TEEC_Operation *operation)
{
	TEEC_Context context;
	TEEC_Session session;

	require(TEEC_InitializeContext(NULL, &context) == TEEC_SUCCESS, "no TEE");
	require(TEEC_OpenSession(&context, &session, &ta, TEEC_LOGIN_PUBLIC, NULL, NULL, NULL) == TEEC_SUCCESS,
		"cannot open the TA");
	TEEC_Result result = TEEC_InvokeCommand(&session, command, operation, NULL);
	TEEC_CloseSession(&session);
	TEEC_FinalizeContext(&context);
	if (result != TEEC_SUCCESS) {
		printf("%x\n", result);
		exit(1);
	}
}

static TEEC_TempMemoryReference from_hex(const char *text)
{
	size_t size = strlen(text) / 2;
	uint8_t *bytes = malloc(size + 1);

	for (size_t i = 0; i < size; i++)
		require(sscanf(text + 2 * i, "%2hhx", bytes + i) == 1, "bad hex");
	return (TEEC_TempMemoryReference){ bytes, size };
}

static void print_hex(const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++)
		printf("%02x", bytes[i]);
	putchar('\n');
}

static void get_nonce(void)
{
	uint8_t nonce[NONCE_SIZE];
	TEEC_Operation operation = { .paramTypes = 0x0006, .params[0].tmpref = { nonce, sizeof(nonce) } };

	call(GET_NONCE, &operation);
	require(operation.params[0].tmpref.size == sizeof(nonce), "the nonce's size changed");
	print_hex(nonce, sizeof(nonce));
}

/* The early form gives no length, so the proof ends where the trailing zeros begin. */
static void prove(const char *nonce, int late_form)
{
	uint8_t proof[PROOF_BUFFER_SIZE];
	TEEC_Operation operation = { .paramTypes = late_form ? 0x0265 : 0x0065 };
	size_t size = sizeof(proof);

	memset(proof, 0xff, sizeof(proof));
	operation.params[0].tmpref = from_hex(nonce);
	operation.params[1].tmpref = (TEEC_TempMemoryReference){ proof, sizeof(proof) };
	call(PROVE, &operation);
	require(operation.params[1].tmpref.size == sizeof(proof), "the buffer's size changed");
	while (size > 0 && proof[size - 1] == 0)
		size--;
	require(size < PROOF_FIELD_SIZE, "the proof does not fit in its field");
	require(!late_form || operation.params[2].value.a == size, "the stated length is not the proof's");
	print_hex(proof, size);
}

static void verify(const char *nonce, const char *proof)
{
	TEEC_Operation operation = { .paramTypes = 0x0055 };

	operation.params[0].tmpref = from_hex(nonce);
	operation.params[1].tmpref = from_hex(proof);
	call(VERIFY, &operation);
}

int main(int argc, char **argv)
{
	if (argc == 2 && !strcmp(argv[1], "nonce"))
		get_nonce();
	else if (argc == 2 && !strcmp(argv[1], "enroll"))
		call(ENROLL, &(TEEC_Operation){ 0 });
	else if (argc == 3 && !strcmp(argv[1], "prove-early"))
		prove(argv[2], 0);
	else if (argc == 3 && !strcmp(argv[1], "prove-late"))
		prove(argv[2], 1);
	else if (argc == 4 && !strcmp(argv[1], "verify"))
		verify(argv[2], argv[3]);
	else
		require(0, "bad usage");
	return 0;
}
