package etcd

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// worthAWarning holds the prefixes of those etcd warnings that an operator can act on. The others repeat, many
// times a second, that a peer is down.
var worthAWarning = []string{"slow fdatasync", "alarm raised", "prober found high clock drift"}

// Logger adapts a slog.Logger for etcd's own code, most of whose messages go to the debug level. Where etcd
// would exit the process, the logger panics instead.
func Logger(to *slog.Logger) *zap.Logger {
	return zap.New(bridge{to: to}, zap.WithFatalHook(zapcore.WriteThenPanic))
}

type bridge struct {
	to     *slog.Logger
	fields []zapcore.Field
}

func (bridge) Enabled(level zapcore.Level) bool { return level >= zapcore.InfoLevel }

func (b bridge) With(fields []zapcore.Field) zapcore.Core {
	return bridge{b.to, slices.Concat(b.fields, fields)}
}

func (b bridge) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if b.Enabled(entry.Level) && b.to.Enabled(context.Background(), levelOf(entry)) {
		return checked.AddCore(entry, b)
	}
	return checked
}

func levelOf(entry zapcore.Entry) slog.Level {
	switch {
	case entry.Level > zapcore.ErrorLevel:
		return slog.LevelError
	case slices.ContainsFunc(worthAWarning, func(start string) bool { return strings.HasPrefix(entry.Message, start) }):
		return slog.LevelWarn
	}
	return slog.LevelDebug
}

func (b bridge) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range slices.Concat(b.fields, fields) {
		field.AddTo(encoder)
	}
	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(encoder.Fields)) {
		attrs = append(attrs, slog.Any(key, encoder.Fields[key]))
	}
	b.to.LogAttrs(context.Background(), levelOf(entry), "etcd: "+entry.Message, attrs...)
	return nil
}

func (bridge) Sync() error { return nil }
