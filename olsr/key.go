package olsr

import (
	"fmt"
	"strings"

	"github.com/magnalium/magnalium/internal/keyfile"
)

// KeyEnv names the environment variable that may hold the HMAC key in hex.
const KeyEnv = "MAGNALIUM_OLSR_KEY"

// AcceptKeysEnv names the environment variable that may hold further keys, in hex
// and separated by commas. They are accepted, and never sign.
const AcceptKeysEnv = "MAGNALIUM_OLSR_ACCEPT_KEYS"

// maxOtherKeys bounds what a forged message costs.
const maxOtherKeys = 8

// readKey returns the key in a file of text or in the value of KeyEnv, or nil if
// there is neither.
func readKey(file, inherited string) ([]byte, error) {
	switch {
	case file == "" && inherited == "":
		return nil, nil
	case file == "":
		return keyfile.ParseHex(KeyEnv, inherited)
	case inherited != "":
		return nil, fmt.Errorf("both --key-file and %s give a key: use one", KeyEnv)
	}
	key, err := keyfile.ReadText(file)
	if err != nil {
		return nil, fmt.Errorf("--key-file: %w", err)
	}
	return key, nil
}

// readOtherKeys returns the keys in the value of AcceptKeysEnv.
func readOtherKeys(signing []byte, inherited string) ([][]byte, error) {
	switch {
	case inherited == "":
		return nil, nil
	case signing == nil:
		return nil, fmt.Errorf("%s needs a key that signs: give --key-file or %s", AcceptKeysEnv, KeyEnv)
	case strings.Count(inherited, ",") >= maxOtherKeys:
		return nil, fmt.Errorf("%s holds more keys than the limit of %d", AcceptKeysEnv, maxOtherKeys)
	}
	var keys [][]byte
	for digits := range strings.SplitSeq(inherited, ",") {
		key, err := keyfile.ParseHex(AcceptKeysEnv, digits)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}
