//go:build !windows

package service

import (
	"context"
	"errors"
)

func stopTaskAgent(context.Context, string) error { return errors.ErrUnsupported }
