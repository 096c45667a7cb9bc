package sshsetup

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
)

func TestGeneratedFileIsNotForeignWhileItIsCreatedAndRemoved(t *testing.T) {
	h := newHome(t)
	h.write("ours", h.state.String())
	var other sync.WaitGroup
	t.Cleanup(other.Wait)
	other.Go(func() {
		for t.Context().Err() == nil {
			err := os.Link(filepath.Join(string(h.folder), "ours"), h.folder.Generated())
			if err := errors.Join(err, os.Remove(h.folder.Generated())); err != nil {
				t.Error(err)
				return
			}
		}
	})
	for range 20_000 {
		if h.folder.hasForeignFile() {
			t.Fatal("the generated file was reported as foreign")
		}
	}
}

func TestUpdateReplacesOnlyAGeneratedFile(t *testing.T) {
	for name, c := range map[string]struct {
		create  func(path string) error
		refused bool
	}{
		"ours":           {func(path string) error { return os.Link(path+".ours", path) }, false},
		"link to ours":   {func(path string) error { return os.Symlink(path+".ours", path) }, false},
		"theirs":         {func(path string) error { return os.Link(path+".theirs", path) }, true},
		"link to theirs": {func(path string) error { return os.Symlink(path+".theirs", path) }, true},
		"broken link":    {func(path string) error { return os.Symlink(path+".missing", path) }, true},
		"empty":          {func(path string) error { return os.WriteFile(path, nil, 0o600) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.write(generatedName+".ours", h.state.String())
			h.write(generatedName+".theirs", "Host mine\n")
			if err := c.create(h.folder.Generated()); err != nil {
				t.Fatal(err)
			}
			if err := h.install(); (err != nil) != c.refused {
				t.Errorf("Update: %v, want refused = %v", err, c.refused)
			}
		})
	}
}
