package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestConfigurationsInTheDocsAreValid(t *testing.T) {
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```")
	pages, _ := filepath.Glob("../../../docs/*.md") // Only a pattern can be wrong.
	found := 0
	for _, page := range append(pages, "../../../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range example.FindAllStringSubmatch(string(text), -1) {
			// An excerpt may leave out the one key that is required.
			if found++; !strings.Contains(e[1], "key_file:") && !strings.Contains(e[1], "insecure:") {
				e[1] += "key_file: key\n"
			}
			if _, err := Parse(page, e[1]); err != nil {
				t.Error(err)
			}
		}
	}
	if found < 10 {
		t.Errorf("only %d examples were found", found)
	}
}
