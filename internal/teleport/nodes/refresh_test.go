package nodes

import (
	"strings"
	"testing"
)

func TestImmutableLabelsOverrideTheOthers(t *testing.T) {
	const printed = `[{"metadata": {"name": "id", "labels": {"env": "dev", "os": "linux"}},
		"spec": {"hostname": "db", "cmd_labels": {"env": {"result": "test"}}, "immutable_labels": {"env": "prod"}}}]`
	lines, err := parse([]byte(printed))
	if want := "db\tid\t" + `{"env":"prod","os":"linux"}` + "\n"; err != nil || lines != want {
		t.Errorf("got %q and %v, want %q", lines, err, want)
	}
}

func TestLinesStayUnderTheLengthLimit(t *testing.T) {
	long := strings.Repeat("a", maxLine)
	for _, node := range []string{
		`{"metadata": {"name": "id", "labels": {"x": "` + strings.Repeat("<", maxLine/5) + `"}}}`,
		`{"metadata": {"name": "id"}, "spec": {"hostname": "` + long + `"}}`,
		`{"metadata": {"name": "` + long + `"}}`,
	} {
		if line, err := parse([]byte("[" + node + "]")); err != nil || len(line) >= maxLine {
			t.Errorf("got %d bytes and %v for %.60s", len(line), err, node)
		}
	}
}
