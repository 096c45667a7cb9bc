//go:build unix

package prompt

import "testing"

func TestBuiltInDialogsMustPrintYes(t *testing.T) {
	for script, want := range map[string]bool{"echo yes": true, "exit 0": false, "echo": false, "echo no": false, "echo yes; exit 1": false} {
		dialog := askpass("ours", nil, false, func(bool, string) []string { return []string{"sh", "-c", script} })
		if answer, _ := dialog.ask(t.Context(), request{confirm: true}); (answer != nil) != want {
			t.Errorf("%s: confirmed: %t", script, answer != nil)
		}
	}
}
