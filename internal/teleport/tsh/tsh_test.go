package tsh

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestTeleportHomeIsSetOnlyForAnotherHome(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	t.Setenv("TELEPORT_HOME", "inherited")
	other := filepath.Join(home, "other")
	for tshHome, want := range map[string][]string{
		filepath.Join(home, ".tsh"): nil,
		other:                       {"TELEPORT_HOME=" + other},
	} {
		env := Program{Path: "tsh", Home: tshHome}.Command(t.Context()).Env
		got := slices.DeleteFunc(env, func(entry string) bool { return !strings.HasPrefix(entry, "TELEPORT_HOME=") })
		if !slices.Equal(got, want) {
			t.Errorf("for %s: got %q, want %q", tshHome, got, want)
		}
	}
}
