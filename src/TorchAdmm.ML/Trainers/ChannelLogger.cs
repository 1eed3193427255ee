using Microsoft.Extensions.Logging;
using Microsoft.ML.Runtime;

namespace TorchAdmm.ML;

/// <summary>Passes a run's warnings on to the <c>MLContext</c>'s log.</summary>
internal sealed class ChannelLogger(IChannel channel) : TextLogger(LogLevel.Warning)
{
    protected override void Write(LogLevel level, EventId kind, string text) => channel.Warning(MessageSensitivity.None, text);
}
