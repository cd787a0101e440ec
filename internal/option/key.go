package option

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/magnalium/magnalium/internal/textfile"
)

const (
	minKeySize = 32
	maxKeySize = 4096
)

// NetworkKey reads the network key's file. Its errors never quote the key.
func NetworkKey(file string) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxKeySize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxKeySize {
		return nil, fmt.Errorf("%s is larger than the %d bytes that a key may have", file, maxKeySize)
	}
	key := keyOf(raw)
	if len(key) < minKeySize {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more", file, len(key), minKeySize)
	}
	return key, nil
}

// keyOf takes a key that is text as its characters, however an editor saved them,
// and any other as its bytes.
func keyOf(raw []byte) []byte {
	text, err := textfile.Decode("", raw)
	// Random bytes can pass for UTF-16, but not for ASCII in it.
	foreign := func(r rune) bool {
		return !unicode.IsSpace(r) && (!unicode.IsPrint(r) || r > unicode.MaxASCII && !utf8.Valid(raw))
	}
	if err != nil || strings.ContainsFunc(text, foreign) {
		return raw
	}
	return []byte(strings.TrimSpace(text))
}
