package secret

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFileAndEnvironmentGiveTheSameKey(t *testing.T) {
	network, file := strings.Repeat("k", 32), filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(file, []byte("\ufeff"+network+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	derived := hex.EncodeToString(Derive([]byte(network)))
	fromFile, errFile := Keys(file, "")
	inherited, errEnv := Keys("", derived+", "+strings.Repeat("00", 16))
	if errFile != nil || errEnv != nil || len(inherited) != 2 || !bytes.Equal(fromFile[0], inherited[0]) {
		t.Fatalf("got %x, %v and %x, %v", fromFile, errFile, inherited, errEnv)
	}
	for _, bad := range [][2]string{{file, derived}, {"", derived + "z"}, {"", derived + ","}, {"", derived[:30]}} {
		if _, err := Keys(bad[0], bad[1]); err == nil || strings.Contains(err.Error(), derived[:8]) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}
