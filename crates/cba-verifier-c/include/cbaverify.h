/* Checks CBA proofs offline. No function keeps state or aborts, and all may be called from any thread. */

#ifndef CBAVERIFY_H
#define CBAVERIFY_H

/* Generated from the Rust source; `CBA_WRITE_HEADER=1 cargo test -p cba-verifier-c` writes it again. */

#include <stddef.h>
#include <stdint.h>

// The bytes of a nonce.
#define CBA_NONCE_LEN 16

// The most bytes of a proof, with any zeros after it.
#define CBA_MAX_PROOF_LEN 512

// The most bytes of a device's name.
#define CBA_MAX_DEVICE_LEN 40

// The most keys in one call. A server has up to 8.
#define CBA_MAX_KEYS 64

// The most bytes of text with keys.
#define CBA_MAX_PEM_LEN 65536

// No TEE.
#define CBA_ASSURANCE_SOFTWARE 1

// A TEE, with a sensor that the device's Linux can reach.
#define CBA_ASSURANCE_TEE 2

// A TEE, and a sensor out of Linux's reach.
#define CBA_ASSURANCE_ISOLATED 3

// No TEE, but a key that cannot leave its TPM. It ranks between SOFTWARE and TEE, so do not compare the numbers.
#define CBA_ASSURANCE_TPM 4

// CBA_OK, or why not. Later releases may add values, so take every other one for a refusal.
typedef int32_t cba_status;

// One of a server's signing keys.
typedef struct cba_key {
  // An uncompressed point on P-256.
  uint8_t point[65];
} cba_key;

// What a proof must meet. Start from zeros: `device` and `least_assurance` must then be set.
typedef struct cba_policy {
  // The name of the device that must have proved.
  const char *device;
  // A CBA_ASSURANCE value.
  uint32_t least_assurance;
  // If not 0, a proof whose measurement was not live will do.
  uint32_t allow_deferred;
  // If not 0, the proof's time must be within so many seconds of `now`.
  uint64_t max_age;
  // Unix seconds.
  uint64_t now;
} cba_policy;

// What the server stated.
typedef struct cba_claims {
  // When it decided, in Unix seconds.
  uint64_t time;
  // A CBA_ASSURANCE value.
  uint32_t assurance;
  // 1 if the measurement was not live, and else 0.
  uint32_t deferred;
  // The id of the key that signed.
  uint8_t key[4];
  // The device's name, with a final zero.
  char device[41];
} cba_claims;

// The proof is good.
#define CBA_OK 0

// The bytes are no proof.
#define CBA_MALFORMED 1

// A later release made the proof.
#define CBA_NEWER_VERSION 2

// None of the keys is the one that the proof names.
#define CBA_UNKNOWN_KEY 3

// A key is no point on P-256.
#define CBA_DAMAGED_KEY 4

// The proof answers another nonce, or was changed.
#define CBA_BAD_SIGNATURE 5

// Another device proved.
#define CBA_WRONG_DEVICE 6

// The device is less well protected than the policy asks.
#define CBA_LOW_ASSURANCE 7

// The measurement was not live.
#define CBA_DEFERRED 8

// The proof is older than the policy allows.
#define CBA_TOO_OLD 9

// The proof is dated further ahead than its greatest age.
#define CBA_FROM_THE_FUTURE 10

// A pointer is NULL, or the policy has no valid device or assurance.
#define CBA_BAD_ARGUMENT 11

// The text holds no key or a damaged one, or is too long.
#define CBA_BAD_PEM 12

// There are more keys than there is room for.
#define CBA_TOO_MANY_KEYS 13

// The library has a bug. The proof is not verified.
#define CBA_INTERNAL_ERROR 14

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Reads the output of `cba-server keys`: `pem_len` bytes, at most CBA_MAX_PEM_LEN, which need no final zero.
// It fills `keys`, which has room for `capacity`, and sets `*count`.
cba_status cba_keys_from_pem(const char *pem,
                             size_t pem_len,
                             struct cba_key *keys,
                             size_t capacity,
                             size_t *count);

// Gives CBA_OK only if one of the keys signed the proof, and that answers the nonce of CBA_NONCE_LEN bytes and
// meets the policy. Choose the nonce at random, and accept one proof for it. `claims` may be NULL; after a refusal
// it holds zeros.
cba_status cba_verify(const struct cba_key *keys,
                      size_t key_count,
                      const uint8_t *nonce,
                      const uint8_t *proof,
                      size_t proof_len,
                      const struct cba_policy *policy,
                      struct cba_claims *claims);

// Derives the nonce that answers a challenge in one TLS 1.3 session, which stops a relay. `challenge` and `nonce`
// have CBA_NONCE_LEN bytes. `exported` has the 32 that the session exports under the label "EXPORTER-CBA-proof".
cba_status cba_bind_to_session(const uint8_t *challenge,
                               const uint8_t *exported,
                               uint8_t *nonce);

// A word for it, as `cba verify --json` gives. It is never NULL, and is not to be freed.
const char *cba_status_name(cba_status status);

// Its cause and its remedy, in English. It is never NULL, and is not to be freed.
const char *cba_status_message(cba_status status);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* CBAVERIFY_H */
