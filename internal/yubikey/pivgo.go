package yubikey

import (
	"crypto/rand"
	"errors"
	"io"
	"reflect"

	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/yubikey/pcsc"
)

// This file is all that depends on piv-go's unexported fields, and the only
// reflection in the product. Review it on any upgrade of piv-go.

// CheckLibrary fails if piv-go is not built as pivOn expects.
func CheckLibrary() error { return checkLayout(reflect.TypeFor[piv.YubiKey]()) }

func checkLayout(t reflect.Type) error {
	// pointsTo reports whether a field points to a struct of just n integers.
	pointsTo := func(name string, n int) bool {
		f, ok := t.FieldByName(name)
		ok = ok && f.Type.Kind() == reflect.Pointer && f.Type.Elem().Kind() == reflect.Struct && f.Type.Elem().NumField() == n
		for i := 0; ok && i < n; i++ {
			kind := f.Type.Elem().Field(i).Type.Kind()
			ok = kind >= reflect.Int && kind <= reflect.Uintptr
		}
		return ok
	}
	if random, _ := t.FieldByName("rand"); random.Type != reflect.TypeFor[io.Reader]() || !pointsTo("tx", 1) || !pointsTo("version", 3) {
		return errors.New("this program was built with a piv-go that it does not know\nbuild it with the version in hwagent's go.mod")
	}
	return nil
}

// pivOn returns what piv.Open would, but on a connection of ours. It must not be
// closed.
//
// When piv.Open's first command fails, because the card has no PIV or is pulled
// out just then, it keeps the reader locked for as long as the process lives. And
// on its own connection, we could not log out before others can connect.
func pivOn(h pcsc.Handle, version Firmware) *piv.YubiKey {
	open := func(v reflect.Value) reflect.Value { return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() }
	y := new(piv.YubiKey)
	field := func(name string) reflect.Value { return open(reflect.ValueOf(y).Elem().FieldByName(name)) }
	fill := func(pointer reflect.Value, values ...uintptr) {
		pointer.Set(reflect.New(pointer.Type().Elem()))
		for i, value := range values {
			f := open(pointer.Elem().Field(i))
			f.Set(reflect.ValueOf(value).Convert(f.Type()))
		}
	}
	fill(field("tx"), uintptr(h))
	fill(field("version"), uintptr(version[0]), uintptr(version[1]), uintptr(version[2]))
	field("rand").Set(reflect.ValueOf(rand.Reader))
	return y
}

// codeOf finds the PC/SC code in an error of ours or of piv-go, which keeps it
// in an unexported field.
func codeOf(err error) pcsc.Code {
	if code, ok := errors.AsType[pcsc.Code](err); ok {
		return code
	}
	for ; err != nil; err = errors.Unwrap(err) {
		if v := reflect.Indirect(reflect.ValueOf(err)); v.Kind() == reflect.Struct && v.Type().Name() == "scErr" && v.FieldByName("rc").CanInt() {
			return pcsc.Code(v.FieldByName("rc").Int())
		}
	}
	return 0
}
