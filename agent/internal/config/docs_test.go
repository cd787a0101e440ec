package config

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestConfigurationsInTheDocsAreValid(t *testing.T) {
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```")
	for _, page := range []string{"README.md", "docs/configuration.md", "docs/policy.md"} {
		text, err := os.ReadFile(filepath.Join("../../..", page))
		if err != nil {
			t.Fatal(err)
		}
		examples := example.FindAllSubmatch(text, -1)
		if len(examples) == 0 {
			t.Errorf("%s has no example", page)
		}
		for _, e := range examples {
			if _, err := Parse(page, string(e[1])); err != nil {
				t.Error(err)
			}
		}
	}
}
