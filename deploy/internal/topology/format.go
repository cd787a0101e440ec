package topology

import (
	"path/filepath"
	"strings"

	"github.com/magnalium/magnalium/internal/textfile"
)

// formatByExtension names the format of a file that is not an edge list.
func formatByExtension(file string) string {
	switch strings.ToLower(filepath.Ext(file)) {
	case ".graphml", ".xml":
		return "GraphML"
	case ".gml":
		return "GML"
	case ".json":
		return "JSON"
	case ".yaml", ".yml":
		return "YAML"
	}
	return ""
}

// formatByContent does the same from the first line that has words. Many lines
// of these formats have two words, and would pass for links.
func formatByContent(words []string) string {
	first, line := words[0], strings.Join(words, "")
	switch {
	case first[0] == '<':
		return "GraphML"
	case first[0] == '{', first[0] == '[':
		return "JSON"
	case line == "graph", strings.HasPrefix(line, "graph["), strings.HasPrefix(line, `Creator"`):
		return "GML"
	case line == "---", first == "%YAML", strings.HasSuffix(first, ":") && !strings.HasSuffix(first, "::"):
		return "YAML"
	}
	return ""
}

func unsupported(file, format string) error {
	return textfile.Errorf(file, 0, "%s topologies are not supported yet: give an edge list, with \"a b [weight]\" on each line", format)
}
