// Package harden prepares the process for holding a PIN.
package harden

import (
	"errors"
	"fmt"
	"os"

	"hwagent/internal/platform/system"

	"github.com/awnumar/memcall"
)

// lockedPages covers a cached PIN for each of several cards, an open prompt and
// the commands on their way to the cards.
const lockedPages = 16

// CheckMemlock fails if the process cannot lock enough memory. Call it before the first use of memguard,
// which panics or hangs in that case.
func CheckMemlock() error {
	size := lockedPages * os.Getpagesize()
	b, err := memcall.Alloc(size)
	if err != nil {
		return err
	}
	if memcall.Lock(b) != nil {
		return errors.Join(fmt.Errorf("the memlock limit is too low: protecting the PIN takes %d KiB of locked memory\n"+
			system.Pick("raise it with `ulimit -l %[1]d`, or with LimitMEMLOCK= in the service",
				"raise it with `ulimit -l %[1]d`",
				"ask your administrator why programs cannot lock %[1]d KiB"), size/1024), memcall.Free(b))
	}
	return errors.Join(memcall.Unlock(b), memcall.Free(b))
}

// Process checks the memlock limit and keeps the user's other programs from
// reading this one's memory.
func Process() error {
	if err := denyDebuggers(); err != nil {
		return fmt.Errorf("protecting the process's memory: %w", err)
	}
	return CheckMemlock()
}
