/* verify KEYS NONCE PROOF DEVICE ASSURANCE: checks a proof, with the nonce and the proof in hex as `cba` prints them,
 * and the least assurance as 1 for software, 4 for tpm, 2 for tee or 3 for isolated.
 *
 *     cc verify.c $(pkg-config --cflags --libs cbaverify) -o verify
 */
#include <cbaverify.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static size_t from_hex(const char *digits, uint8_t *bytes, size_t room) {
    size_t len = 0;
    while (len < room && digits[2 * len] && digits[2 * len + 1] && sscanf(digits + 2 * len, "%2hhx", bytes + len) == 1)
        len++;
    return len;
}

int main(int argc, char **argv) {
    static char pem[CBA_MAX_PEM_LEN];
    uint8_t nonce[CBA_NONCE_LEN], proof[CBA_MAX_PROOF_LEN];
    FILE *file = argc == 6 ? fopen(argv[1], "rb") : NULL;
    if (!file || from_hex(argv[2], nonce, sizeof nonce) != sizeof nonce) {
        fputs("usage: verify KEYS NONCE PROOF DEVICE ASSURANCE\n", stderr);
        return 2;
    }
    size_t pem_len = fread(pem, 1, sizeof pem, file), proof_len = from_hex(argv[3], proof, sizeof proof), key_count;
    fclose(file);

    cba_key keys[CBA_MAX_KEYS];
    cba_policy policy = {.device = argv[4], .least_assurance = atoi(argv[5]), .max_age = 120, .now = time(NULL)};
    cba_claims claims;
    cba_status status = cba_keys_from_pem(pem, pem_len, keys, CBA_MAX_KEYS, &key_count);
    if (status == CBA_OK)
        status = cba_verify(keys, key_count, nonce, proof, proof_len, &policy, &claims);
    if (status != CBA_OK) {
        fprintf(stderr, "%s\n", cba_status_message(status));
        return 1;
    }
    printf("%s is in its place\n", claims.device);
    return 0;
}
