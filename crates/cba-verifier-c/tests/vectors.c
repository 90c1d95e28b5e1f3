/* Checks every published test vector through the C library, and then feeds it bad input. The argument is
 * test-vectors.json. Each input has a heap block of its exact size, so that valgrind sees any read beyond it. */
#include <cbaverify.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *about = "the start";

#define CHECK(condition)                                                        \
    do {                                                                        \
        if (!(condition)) {                                                     \
            fprintf(stderr, "%s: line %d: %s\n", about, __LINE__, #condition);  \
            exit(1);                                                            \
        }                                                                       \
    } while (0)

static const char *text(const json_t *object, const char *field) {
    const char *value = json_string_value(json_object_get(object, field));
    CHECK(value);
    return value;
}

static void *copy(const void *bytes, size_t len) {
    void *block = malloc(len);
    return len ? memcpy(block, bytes, len) : block;
}

static uint8_t *from_hex(const char *digits, size_t *len) {
    *len = strlen(digits) / 2;
    uint8_t *bytes = malloc(*len);
    for (size_t i = 0; i < *len; i++)
        CHECK(sscanf(digits + 2 * i, "%2hhx", bytes + i) == 1);
    return bytes;
}

static int equals_hex(const uint8_t *bytes, const char *digits) {
    size_t len;
    uint8_t *expected = from_hex(digits, &len);
    int is_equal = memcmp(bytes, expected, len) == 0;
    free(expected);
    return is_equal;
}

static uint32_t assurance(const char *name) {
    return !strcmp(name, "software") ? CBA_ASSURANCE_SOFTWARE
           : !strcmp(name, "tee")    ? CBA_ASSURANCE_TEE
                                     : CBA_ASSURANCE_ISOLATED;
}

static cba_policy policy_of(const json_t *vector) {
    const json_t *wanted = json_object_get(vector, "policy");
    return (cba_policy){
        .device = text(wanted, "device"),
        .least_assurance = assurance(text(wanted, "assurance")),
        .allow_deferred = json_is_true(json_object_get(wanted, "allow_deferred")),
    };
}

static void check_vector(const cba_key *key, const json_t *vector) {
    about = text(vector, "about");
    size_t nonce_len, len;
    uint8_t *nonce = from_hex(text(vector, "nonce"), &nonce_len), *proof = from_hex(text(vector, "proof"), &len);
    cba_policy policy = policy_of(vector);
    cba_claims claims;
    cba_status status = cba_verify(key, 1, nonce, proof, len, &policy, &claims);

    char result[32];
    snprintf(result, sizeof result, "%s", cba_status_name(status));
    for (char *gap; (gap = strchr(result, '_'));)
        *gap = ' ';
    CHECK(!strcmp(result, text(vector, "result")));
    if (status == CBA_OK) {
        const json_t *stated = json_object_get(vector, "claims");
        CHECK(!strcmp(claims.device, text(stated, "device")) && equals_hex(claims.key, text(stated, "key")));
        CHECK((double)claims.time == json_number_value(json_object_get(stated, "time")));
        CHECK(claims.assurance == assurance(text(stated, "assurance")));
        CHECK(claims.deferred == json_is_true(json_object_get(stated, "deferred")));
    } else {
        CHECK(!claims.device[0] && !claims.time && !claims.assurance);
    }
    free(nonce);
    free(proof);
}

static void check_binding(const json_t *binding) {
    about = "the bound nonce";
    size_t len;
    uint8_t *challenge = from_hex(text(binding, "challenge"), &len);
    uint8_t *exported = from_hex(text(binding, "exported"), &len), nonce[CBA_NONCE_LEN];
    CHECK(cba_bind_to_session(challenge, exported, nonce) == CBA_OK && equals_hex(nonce, text(binding, "nonce")));
    CHECK(cba_bind_to_session(NULL, exported, nonce) == CBA_BAD_ARGUMENT);
    CHECK(cba_bind_to_session(challenge, NULL, nonce) == CBA_BAD_ARGUMENT);
    CHECK(cba_bind_to_session(challenge, exported, NULL) == CBA_BAD_ARGUMENT);
    free(challenge);
    free(exported);
}

static void check_bad_text(const char *pem) {
    about = "bad text";
    size_t len = strlen(pem), count;
    cba_key key;
    CHECK(cba_keys_from_pem(NULL, len, &key, 1, &count) == CBA_BAD_ARGUMENT);
    CHECK(cba_keys_from_pem(pem, len, NULL, 1, &count) == CBA_BAD_ARGUMENT && count == 0);
    CHECK(cba_keys_from_pem(pem, len, &key, 1, NULL) == CBA_BAD_ARGUMENT);
    CHECK(cba_keys_from_pem(pem, len, &key, 0, &count) == CBA_TOO_MANY_KEYS);
    CHECK(cba_keys_from_pem(pem, SIZE_MAX, &key, 1, &count) == CBA_BAD_PEM);
    for (size_t cut = 0; cut < len - 1; cut++) {
        char *part = copy(pem, cut);
        CHECK(cba_keys_from_pem(part, cut, &key, 1, &count) == CBA_BAD_PEM);
        free(part);
    }
    char *utf16 = calloc(len + 1, 2);
    memcpy(utf16, "\xff\xfe", 2);
    for (size_t i = 0; i < len; i++)
        utf16[2 + 2 * i] = pem[i];
    CHECK(cba_keys_from_pem(utf16, 2 + 2 * len, &key, 1, &count) == CBA_OK && count == 1);
    free(utf16);
}

/* `vector` is a valid one, without padding. */
static void check_bad_arguments(const cba_key *key, const json_t *vector) {
    about = "bad arguments";
    size_t len;
    uint8_t *nonce = from_hex(text(vector, "nonce"), &len), *proof = from_hex(text(vector, "proof"), &len);
    const cba_policy good = policy_of(vector);
    cba_claims claims;
    CHECK(cba_verify(key, 1, nonce, proof, len, &good, NULL) == CBA_OK);
    CHECK(cba_verify(NULL, 1, nonce, proof, len, &good, NULL) == CBA_BAD_ARGUMENT);
    CHECK(cba_verify(NULL, 0, nonce, proof, len, &good, NULL) == CBA_UNKNOWN_KEY);
    CHECK(cba_verify(key, SIZE_MAX, nonce, proof, len, &good, NULL) == CBA_TOO_MANY_KEYS);
    CHECK(cba_verify(key, 1, NULL, proof, len, &good, NULL) == CBA_BAD_ARGUMENT);
    CHECK(cba_verify(key, 1, nonce, NULL, len, &good, NULL) == CBA_BAD_ARGUMENT);
    CHECK(cba_verify(key, 1, nonce, proof, SIZE_MAX, &good, NULL) == CBA_MALFORMED);
    CHECK(cba_verify(key, 1, nonce, proof, len, NULL, NULL) == CBA_BAD_ARGUMENT);

    char *endless = memset(malloc(CBA_MAX_DEVICE_LEN + 1), 'a', CBA_MAX_DEVICE_LEN + 1);
    const cba_policy wrong[] = {
        {0},
        {.device = good.device},
        {.device = good.device, .least_assurance = UINT32_MAX},
        {.device = "", .least_assurance = CBA_ASSURANCE_TEE},
        {.device = "\xff\xfe", .least_assurance = CBA_ASSURANCE_TEE},
        {.device = endless, .least_assurance = CBA_ASSURANCE_TEE},
    };
    for (size_t i = 0; i < sizeof wrong / sizeof *wrong; i++)
        CHECK(cba_verify(key, 1, nonce, proof, len, wrong + i, NULL) == CBA_BAD_ARGUMENT);
    free(endless);

    CHECK(cba_verify(key, 1, nonce, proof, len, &good, &claims) == CBA_OK);
    const struct { uint64_t now; cba_status status; } ages[] = {
        {claims.time + 60, CBA_OK}, {claims.time + 61, CBA_TOO_OLD}, {UINT64_MAX, CBA_TOO_OLD}, {0, CBA_FROM_THE_FUTURE},
    };
    for (size_t i = 0; i < sizeof ages / sizeof *ages; i++) {
        cba_policy aged = good;
        aged.max_age = 60, aged.now = ages[i].now;
        CHECK(cba_verify(key, 1, nonce, proof, len, &aged, NULL) == ages[i].status);
    }

    for (size_t i = 0; i < len; i++) {
        uint8_t *part = copy(proof, i), *changed = copy(proof, len);
        changed[i] ^= 1 << (i % 8);
        CHECK(cba_verify(key, 1, nonce, part, i, &good, NULL) == CBA_MALFORMED);
        cba_status status = cba_verify(key, 1, nonce, changed, len, &good, NULL);
        CHECK(status != CBA_OK && status != CBA_INTERNAL_ERROR);
        free(part);
        free(changed);
    }
    for (size_t i = 0; i < sizeof key->point; i += 64) {
        cba_key damaged = *key;
        damaged.point[i] ^= 1;
        CHECK(cba_verify(&damaged, 1, nonce, proof, len, &good, NULL) == CBA_DAMAGED_KEY);
    }
    for (cba_status status = -1; status < 100; status++)
        CHECK(*cba_status_name(status) && *cba_status_message(status));
    free(nonce);
    free(proof);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    /* One vector's time is beyond a signed integer. */
    json_t *vectors = json_load_file(argv[1], JSON_DECODE_INT_AS_REAL, NULL);
    CHECK(vectors);
    const char *pem = text(vectors, "public_key_pem");
    const json_t *proofs = json_object_get(vectors, "proofs");
    cba_key keys[CBA_MAX_KEYS];
    size_t count;
    CHECK(cba_keys_from_pem(pem, strlen(pem), keys, CBA_MAX_KEYS, &count) == CBA_OK && count == 1);

    for (size_t i = 0; i < json_array_size(proofs); i++)
        check_vector(keys, json_array_get(proofs, i));
    check_binding(json_object_get(vectors, "binding"));
    check_bad_text(pem);
    check_bad_arguments(keys, json_array_get(proofs, 0));
    printf("%zu proofs\n", json_array_size(proofs));
    json_decref(vectors);
    return 0;
}
