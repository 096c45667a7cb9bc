//go:build !linux

package prompt

import (
	"context"
	"errors"
)

func showClickable(context.Context, int, string, string) (clicked bool, err error) {
	return false, errors.New("on this system, hwagent's notifications have no actions")
}
