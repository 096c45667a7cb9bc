package nodes

import "testing"

func TestImmutableLabelsOverrideTheOthers(t *testing.T) {
	const printed = `[{"metadata": {"name": "id", "labels": {"env": "dev", "os": "linux"}},
		"spec": {"hostname": "db", "cmd_labels": {"env": {"result": "test"}}, "immutable_labels": {"env": "prod"}}}]`
	lines, err := parse([]byte(printed))
	if want := "db\tid\t" + `{"env":"prod","os":"linux"}` + "\n"; err != nil || lines != want {
		t.Errorf("got %q and %v, want %q", lines, err, want)
	}
}
