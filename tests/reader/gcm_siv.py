"""AES-256-GCM-SIV from libgcrypt 1.10, since Debian 12's python3-cryptography lacks the mode."""

import ctypes

from encoding import ReadError, require

# From gcrypt.h.
CIPHER_AES256 = 9
MODE_GCM_SIV = 16
CTL_SET_DECRYPTION_TAG = 80

NONCE = bytes(12)
TAG_LENGTH = 16

gcrypt = ctypes.CDLL("libgcrypt.so.20")
gcrypt.gcry_check_version(None)  # Initializes the library.


def call(function: str, *arguments: object) -> None:
    if error := gcrypt[function](*arguments):
        raise ReadError(f"{function} failed with error {error}")


def sized(data: bytes) -> tuple[bytes, ctypes.c_size_t]:
    return data, ctypes.c_size_t(len(data))


def decrypt(key: bytes, sealed: bytes, associated: bytes, what: str) -> bytes:
    """Opens `ciphertext ‖ tag` under the zero nonce. `what` names it in errors."""
    require(len(sealed) >= TAG_LENGTH, f"{what} is shorter than its tag")
    ciphertext, tag = sealed[:-TAG_LENGTH], sealed[-TAG_LENGTH:]
    plain = ctypes.create_string_buffer(len(ciphertext))
    handle = ctypes.c_void_p()
    call("gcry_cipher_open", ctypes.byref(handle), CIPHER_AES256, MODE_GCM_SIV, 0)
    try:
        call("gcry_cipher_setkey", handle, *sized(key))
        call("gcry_cipher_setiv", handle, *sized(NONCE))
        call("gcry_cipher_authenticate", handle, *sized(associated))
        call("gcry_cipher_ctl", handle, CTL_SET_DECRYPTION_TAG, *sized(tag))
        error = gcrypt.gcry_cipher_decrypt(handle, plain, ctypes.c_size_t(len(plain)), *sized(ciphertext))
    finally:
        gcrypt.gcry_cipher_close(handle)
    require(error == 0, f"{what} does not open with its key")
    return plain.raw
