using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>The log events of private training. None is sent to another site. Their names and numbers are part of the public contract.</summary>
internal static partial class PrivacyEvents
{
    [LoggerMessage(44, LogLevel.Warning, "This model's rows are clipped one at a time, which is exact but slow, because {Reason}.")]
    public static partial void ClipsRowByRow(this ILogger logger, string reason);

    [LoggerMessage(45, LogLevel.Warning, "On agent {Agent}, a row's gradient is NaN or infinite. Such rows are left out of their batches.")]
    public static partial void RowLeftOut(this ILogger logger, int agent);

    [LoggerMessage(
        46,
        LogLevel.Warning,
        "Agent {Agent} has spent its budget of privacy by round {Round}, since some steps were taken twice. From here it only follows the others."
    )]
    public static partial void BudgetRanOut(this ILogger logger, int agent, int round);

    /// <summary>A δ of 1 / rows would allow one row to be published outright.</summary>
    public static void WarnIfDeltaIsHigh(this ILogger logger, double delta, double rows)
    {
        if (delta * rows >= 1)
            logger.DeltaIsHigh(delta, rows);
    }

    [LoggerMessage(
        47,
        LogLevel.Warning,
        "A δ of {Delta} is too high to protect each of {Rows} rows. Choose one well below one over that number."
    )]
    private static partial void DeltaIsHigh(this ILogger logger, double delta, double rows);
}
