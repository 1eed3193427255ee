using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>What a message says of the size of its sender's step, in two bytes that only an <see cref="ILinkGuard"/> reads. Zeros say nothing.</summary>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct StepReport(byte Length, byte Pull);

/// <summary>Why a neighbour's message must not be applied, or an agent must not go on.</summary>
/// <param name="Agent">The one at fault.</param>
/// <param name="Text">What is wrong, and the remedy.</param>
/// <param name="IsOfScale">Whether its gradients were out of scale from the start, so that a lower learning rate is no cure.</param>
internal sealed record Objection(int Agent, string Text, bool IsOfScale);

/// <summary>Says how large a rule's messages and offers are, and judges a neighbour's by that before they are applied.</summary>
internal interface ILinkGuard
{
    StepReport ReportOfStep { get; }

    StepReport ReportOfOffer();

    Objection? HearStep(int sender, StepReport report);

    Objection? HearOffer(int sender, StepReport report);
}
